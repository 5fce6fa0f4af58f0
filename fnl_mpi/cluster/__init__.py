"""Launchers, job arrays, signals and the Monte Carlo work loop."""
