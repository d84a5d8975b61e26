"""From a series of particle tables to tracks, drift and the mean squared displacement. Start at `tracker.py`."""
