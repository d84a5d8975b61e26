"""Which sphere of one stack is which in the next. Start at `linking.py`."""
