"""The steps of the fit. Each improves one part of the model.

A function that returns a `Model` only proposes it, and changes nothing. One that returns a `State` uses up the state
that it was given. `iteration.py` puts them together.
"""
