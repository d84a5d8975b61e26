"""Numerical building blocks that know nothing of spheres: threads, vectors, filters and a robust spread."""
