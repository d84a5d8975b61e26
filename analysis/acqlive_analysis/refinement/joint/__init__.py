"""The joint fit: every sphere, the PSF, the background, the illumination and the noise, fitted together.

    grey = background + illumination x Σ brightness x (sphere of its own radius ⊗ PSF) + noise

`fit.py` has the schedule, and is the place to start reading.
"""
