"""Each sphere's covariance. Start at `budget.py`."""
