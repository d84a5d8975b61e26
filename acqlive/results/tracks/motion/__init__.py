"""From linked spheres to the flow, and to the statistics of their own motion. Start at `flow.py`."""
