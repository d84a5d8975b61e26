"""The page Results: the stacks, their slices, particles and quality."""
