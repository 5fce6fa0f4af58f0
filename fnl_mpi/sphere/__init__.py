"""Harmonic coefficients, grids and transforms on the sphere."""
