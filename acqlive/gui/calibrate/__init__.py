"""The page Calibrate: from a test slide to a saved pitch, and the axial factor."""
