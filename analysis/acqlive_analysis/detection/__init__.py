"""Candidates, by the paper's three strategies (Jenkins & Egelhaaf, §4.2): local maxima, deconvolution and Hough.

Each turns the stack into an image with one peak for each sphere of a given size. `detecting.py` is the way in.
"""
