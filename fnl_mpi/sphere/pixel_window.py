"""HEALPix pixel windows, computed from the shapes of the pixels.

The square of the window is the mean of a Wigner function over pairs of points that lie in the same pixel, an angle γ
apart: w_l² = ⟨d^l_ss(γ)⟩, with s = 0 for temperature and 2 for polarization. With u = sin²(γ/2),

    d^l_ss = (1 − u)^s ₂F₁(s − l, l + s + 1; 1; u),

so a few moments of u give the window at every l.
"""

from functools import cache

import numpy as np

_TERMS = 48
_MAX_L_PER_NSIDE = 8
# Consecutive Fibonacci numbers make a lattice that covers a square evenly.
_LATTICE_SIZE, _LATTICE_STEP = 1597, 987


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """Return (2, lmax + 1): the windows of temperature and of polarization, which is zero below l = 2.

    lmax may be up to 8·nside, beyond which the series loses precision.
    """
    if lmax > _MAX_L_PER_NSIDE * nside:
        raise ValueError(f"the pixel window of nside {nside} is known only up to l = {_MAX_L_PER_NSIDE * nside}")
    moments = _moments(nside)
    polarized = moments[:-2] - 2 * moments[1:-1] / nside**2 + moments[2:] / nside**4
    ell = np.arange(lmax + 1.0)
    squares = np.zeros((2, lmax + 1))
    for square, spin, means in zip(squares, (0, 2), (moments, polarized), strict=True):
        coefficient = (ell >= spin).astype(float)
        for k in range(_TERMS):
            square += coefficient * means[k]
            coefficient *= (spin - ell + k) * (ell + spin + 1 + k) / ((k + 1) * nside) ** 2
    return np.sqrt(squares.clip(0))


@cache
def _moments(nside: int) -> np.ndarray:
    """⟨(nside² u)^k⟩ over all pixels, for k from 0. Eight base faces are polar and four equatorial."""
    # Few pixels mean that more of them straddle a kink of the projection, and that more nodes are affordable.
    nodes, weights = np.polynomial.legendre.leggauss(max(6, 24 // nside))
    dx, dy = (offset.ravel() for offset in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    area = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(len(area), 1)
    pair_weight = 2 * area[first] * area[second]

    ix, iy = _sample_pixels(nside)
    moments = np.zeros(_TERMS + 2)
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        points = _face_to_sphere((ix[:, None] + dx) / nside, (iy[:, None] + dy) / nside, polar)
        scaled_u = sum((axis[:, first] - axis[:, second]) ** 2 for axis in points) * (nside**2 / 4)
        term = np.tile(share * pair_weight / len(ix), (len(ix), 1))
        for k in range(1, len(moments)):
            term *= scaled_u
            moments[k] += term.sum()
    moments[0] = 1
    return moments


def _sample_pixels(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates within a base face of all its pixels, or of an even sample of them."""
    if nside**2 <= _LATTICE_SIZE:
        return np.divmod(np.arange(nside**2), nside)
    index = np.arange(_LATTICE_SIZE)
    x, y = (np.array([index, index * _LATTICE_STEP % _LATTICE_SIZE]) + 0.5) / _LATTICE_SIZE
    return np.floor(x * nside), np.floor(y * nside)


def _face_to_sphere(x: np.ndarray, y: np.ndarray, polar: bool) -> np.ndarray:
    """Unit vectors (3, ...) of the points 0 < x, y < 1 of a northern or an equatorial face (Górski et al. 2005, §4)."""
    from_pole = (2 if polar else 3) - x - y
    z = np.where(from_pole < 1, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.minimum(from_pole, 1)
    radius = np.sqrt((1 - z) * (1 + z))
    return np.array([radius * np.cos(phi), radius * np.sin(phi), z])
