"""What one stack's coordinates say of the sample: crystals, contacts and profiles. Start at `measuring.py`."""
