"""From candidates to positions with errors, by the paper's SSF or by the joint fit. `refining.py` is the way in."""
