"""The potential Φ on concentric shells: its covariance, and how each shell projects on the sky."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import erf

from fnl_mpi.theory.bessel import spherical_bessel
from fnl_mpi.theory.cosmology import Cosmology
from fnl_mpi.theory.radial import radial_functions
from fnl_mpi.theory.shapes import LOCAL
from fnl_mpi.theory.transfer import Transfer, transfer_functions

# In Mpc: the innermost shell, how far the outermost lies beyond the horizon, and the half-width of the dense layer.
_NEAREST = 300.0
_BEYOND = 50.0
_LAYER = 230.0


@dataclass(frozen=True, eq=False)
class PotentialShells:
    """Φ_lm(r) at a few radii.

    r: (nshell,) in Mpc.
    covariance: (lmax + 1, nshell, nshell), D_l(r₁, r₂) = (2/π) ∫ k² dk P(k) j_l(kr₁) j_l(kr₂).
    beta: (lmax + 1, nshell, nfield), β_l(r) = ⟨Φ_lm(r) a*_lm⟩ in μK, for T or T and E.
    projection: (lmax + 1, nshell, nfield), ∫ r² dr α_l(r) times the function that interpolates from each shell.
        A field ψ that is smooth in r makes the sky a_lm = Σ_shells projection · ψ_lm.
    """

    r: np.ndarray
    covariance: np.ndarray
    beta: np.ndarray
    projection: np.ndarray


@lru_cache(maxsize=2)
def potential_shells(cosmology: Cosmology, lmax: int, nfield: int) -> PotentialShells:
    """Shells from the observer to the horizon, closest together at last scattering."""
    radial = radial_functions(LOCAL, cosmology, lmax, nfield)
    transfer = transfer_functions(cosmology, lmax)
    alpha, beta = radial.values

    u = _shell_coordinate(radial.r - radial.last_scattering, lmax)
    first, last = u[np.searchsorted(radial.r, [_NEAREST, transfer.horizon + _BEYOND])]
    chosen = np.unique(np.searchsorted(u, np.linspace(first, last, int(last - first) + 1)))
    cardinal = make_interp_spline(u[chosen], np.eye(len(chosen)), k=5)(np.clip(u, first, last))
    return PotentialShells(
        r=radial.r[chosen],
        covariance=_covariance(cosmology, transfer, radial.r[chosen], lmax),
        beta=beta[..., chosen].transpose(1, 2, 0),
        projection=(alpha @ (radial.volume[:, None] * cardinal)).transpose(1, 2, 0),
    )


def _shell_coordinate(offset: np.ndarray, lmax: int) -> np.ndarray:
    """Grows by one from shell to shell, as a function of the distance from last scattering in Mpc.

    Across the last-scattering layer the step resolves the smallest wavelength that reaches lmax.
    Away from it, each step is a quarter of the distance, but under 1500 Mpc for the sake of the late ISW effect.
    """
    step = np.clip(16000 / lmax, 4, 25)
    layer = _LAYER / step * np.sqrt(np.pi) / 2 * erf(offset / _LAYER)
    return layer + 4 * np.arcsinh(offset / _LAYER) + offset / 1500


def _covariance(cosmology: Cosmology, transfer: Transfer, r: np.ndarray, lmax: int) -> np.ndarray:
    """D_l(r₁, r₂), over the same range of k as α and β. It falls about as 1/l(l+1), and the rest is interpolated."""
    power = transfer.measure * cosmology.potential_power(transfer.k)
    sampled = np.array([(j.T * power) @ j for j in spherical_bessel(transfer.ells, np.outer(transfer.k, r))])
    ell = np.maximum(np.arange(lmax + 1), 1)[:, None]
    interpolation = transfer.interpolation(lmax) * (transfer.ells * (transfer.ells + 1)) / (ell * (ell + 1))
    return np.tensordot(interpolation, sampled, 1)
