"""What is fitted, its image, and how well that explains the stack. Start at `state.py`."""
