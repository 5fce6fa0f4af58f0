"""Gaussian and non-Gaussian skies."""
