"""The radial functions f_l(r) = (2/π) ∫ k² dk f(k) j_l(kr) Δ_l(k), on a dense grid of r.

The paper's α_l(r) has f = 1, and its β_l(r) has f = P(k).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fnl_mpi.theory.bessel import spherical_bessel
from fnl_mpi.theory.cosmology import Cosmology
from fnl_mpi.theory.shapes import LOCAL, Shape
from fnl_mpi.theory.transfer import Transfer, transfer_functions

# α_l(r) is zero beyond the horizon but for some ringing, which averages out if the integral fades away. In Mpc.
_HORIZON_MARGIN = 1000.0
_FADE = 800.0
# Terms with no α reach much farther: this many times the distance of last scattering.
_FAR_REACH = 3.0


@dataclass(frozen=True, eq=False)
class RadialFunctions:
    """A shape's factors, projected on the sky.

    r: (nr,) in Mpc.
    volume: (nr,), the quadrature weights for ∫ r² dr.
    values: (nfactor, nfield, lmax + 1, nr), in the order of `Shape.factors`, for T or T and E.
    """

    r: np.ndarray
    volume: np.ndarray
    values: np.ndarray
    last_scattering: float


def radial_functions(shape: Shape, cosmology: Cosmology, lmax: int, nfield: int) -> RadialFunctions:
    """The radial functions of each factor of a shape. For the local shape they are α and β."""
    transfer = transfer_functions(cosmology, lmax)
    factors = shape.sample(transfer.k, cosmology)
    reach = transfer.horizon + _HORIZON_MARGIN if shape == LOCAL else _FAR_REACH * transfer.last_scattering
    r, sampled = _project(transfer, factors.tobytes(), reach)

    # Only what is nearly flat in l is interpolated: a factor that goes as kⁿ gives about lⁿ⁺¹ at last scattering.
    size = _rough_size(transfer, factors, np.arange(max(lmax, transfer.ells[-1]) + 1))[:, None, :, None]
    values = transfer.interpolation(lmax) @ (sampled[:, :nfield] / size[:, :, transfer.ells])
    values *= size[:, :, : lmax + 1]
    fade = np.sin(np.pi / 2 * np.minimum((r[-1] - r) / _FADE, 1)) ** 2
    return RadialFunctions(r, r**2 * np.gradient(r) * fade, values, transfer.last_scattering)


def _rough_size(transfer: Transfer, factors: np.ndarray, ells: np.ndarray) -> np.ndarray:
    """l^(n+1) for the power law kⁿ closest to each factor, kept within the range from α to β: (nfactor, nl)."""
    log_factors = np.log(np.maximum(np.abs(factors), np.finfo(float).tiny))
    slopes = np.polyfit(np.log(transfer.k), log_factors.T, 1)[0]
    return (ells + 0.5) ** np.clip(slopes + 1, -2, 0)[:, None]


@lru_cache(maxsize=8)
def _project(transfer: Transfer, factor_bytes: bytes, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid r, and the radial functions (nfactor, 2, nl, nr) at `transfer.ells`. Cached by the factors' values."""
    factors = np.frombuffer(factor_bytes).reshape(-1, len(transfer.k))
    r = _dense_grid(transfer, reach)
    values = np.empty((len(factors), 2, len(transfer.ells), len(r)))
    for i, bessel in enumerate(spherical_bessel(transfer.ells, np.outer(transfer.k, r))):
        integrand = factors[:, None] * (transfer.measure * transfer.delta[:, i])
        scale = np.abs(integrand).max(axis=-1, keepdims=True) + np.finfo(float).tiny
        rows = (integrand / scale).astype(np.float32).reshape(-1, len(transfer.k))
        values[:, :, i] = scale * (rows @ bessel).reshape(len(factors), 2, -1)
    return r, values


def _dense_grid(transfer: Transfer, reach: float) -> np.ndarray:
    """Radii in steps of 2 Mpc or less around last scattering and 12 Mpc elsewhere, growing far beyond the horizon.

    The step changes smoothly, which keeps the trapezium rule accurate for integrands that oscillate.
    """
    fine, coarse = min(0.8 / transfer.k[-1], 3.0), 12.0
    radii = [coarse]
    while radii[-1] < reach:
        offset = radii[-1] - transfer.last_scattering
        blend = (1 + np.tanh((abs(offset) - 600) / 100)) / 2
        radii.append(radii[-1] + fine + (coarse - fine) * blend + max(offset - 1500, 0) / 50)
    return np.array(radii)
