"""Speed, scaling and the long statistical runs. See docs/performance.md and docs/validation.md."""
