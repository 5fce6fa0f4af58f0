"""Cosmology, bispectrum templates and the isotropic Fisher matrix."""
