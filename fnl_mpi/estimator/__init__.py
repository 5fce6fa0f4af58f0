"""The cubic statistic, its realizations and its normalization."""
