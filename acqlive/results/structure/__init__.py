"""The structure of a session or of a table, stack by stack. Start at `structuring.py`."""
