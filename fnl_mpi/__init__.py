"""Optimal estimation of primordial non-Gaussianity from CMB maps."""

__version__ = "0.1.0"
