"""What is compiled: loops over voxels, on plain arrays. Each is tested against the same mathematics in numpy."""
