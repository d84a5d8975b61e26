"""The page Acquire: the plan of a run, and its progress."""
