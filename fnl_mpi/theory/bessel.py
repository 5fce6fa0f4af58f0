"""Spherical Bessel functions of many orders at millions of points."""

from collections.abc import Iterator

import numpy as np

# Linear interpolation with this step is good to step²/8 = 1e-4 of the amplitude.
_STEP = 0.03
# Below its turning point j_l falls as exp(−decay) while the recurrence's rounding error grows as exp(decay).
_MAX_DECAY = 15.0


def spherical_bessel(ells: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
    """j_l(x) for each of the increasing orders `ells` ≥ 1, as float32 arrays in the shape of x ≥ 0.

    Each order is tabulated by upward recurrence and interpolated, a hundred times faster than direct evaluation.
    """
    position = x / _STEP
    index = position.astype(np.intp)
    fraction = (position - index).astype(np.float32)
    del position
    grid = _STEP * np.arange(index.max() + 2)
    inverse = np.concatenate([[0.0], 1 / grid[1:]])
    previous = np.sin(grid) * inverse
    current = (previous - np.cos(grid)) * inverse
    starts = np.ceil(_negligible_below(np.arange(ells[-1] + 1)) / _STEP).astype(int)
    wanted = set(ells.tolist())
    for l in range(1, ells[-1] + 1):
        current[: starts[l]] = 0
        if l in wanted:
            values = np.diff(current).astype(np.float32).take(index)
            values *= fraction
            values += current.astype(np.float32).take(index)
            yield values
        live = slice(starts[l], None)
        previous[live] = (2 * l + 1) * inverse[live] * current[live] - previous[live]
        previous, current = current, previous


def _negligible_below(ells: np.ndarray) -> np.ndarray:
    """The x at which j_l has decayed by exp(−_MAX_DECAY): ν (t − tanh t) with x = ν / cosh t and ν = l + ½."""
    order = ells + 0.5
    t = np.geomspace(1e-2, 50, 1000)
    return order / np.cosh(np.interp(_MAX_DECAY / order, t - np.tanh(t), t))
