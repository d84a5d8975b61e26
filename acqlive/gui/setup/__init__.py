"""The page Set up: the devices, the live image and its histogram."""
