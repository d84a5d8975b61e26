"""Analyse the stacks that another program takes with its own core.

    the host's runner -> listener.py -> a pipe -> recorder.py -> assembly.py -> stacks on disk -> the one queue

The recorder is a process of its own. So it takes no share of the host's GIL, and cannot end the host's run.
"""
