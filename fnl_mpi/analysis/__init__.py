"""The stages of an analysis, in order, and the Python entry points."""
