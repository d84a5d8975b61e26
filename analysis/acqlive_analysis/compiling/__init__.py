"""Compile the kernels after an install. Start at `background.py`."""
