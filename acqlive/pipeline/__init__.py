"""From a stack on disk to its stored result. `analysis_queue.py` is the place to start reading."""
