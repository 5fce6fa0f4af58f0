"""Bispectra that are not primordial: the lensing–ISW correlation and unclustered point sources."""

import numpy as np

from fnl_mpi.theory.cosmology import Spectra
from fnl_mpi.theory.template import Template

# The reduced bispectrum of ΔT/T at unit amplitude of the point-source template.
POINT_SOURCE_UNIT = 1e-29

# Polynomials in L₁, L₂, L₃, where L = l(l+1), as {exponents: coefficient}.
Polynomial = dict[tuple[int, int, int], float]

# ½ (L₂ + L₃ − L₁): the potential at l₂ deflects the sky at l₃ into l₁.
_DEFLECTION: Polynomial = {(1, 0, 0): -0.5, (0, 1, 0): 0.5, (0, 0, 1): 0.5}

# For even l₁ + l₂ + l₃, the 3j symbol with m = (2, 0, −2) over that with m = 0 is
# [½ (L₂ − L₁ − L₃)(L₂ − L₁ − L₃ + 2) − L₁ L₃] / √(L₁ (L₁ − 2) L₃ (L₃ − 2)). This is its numerator.
_SPIN_TWO: Polynomial = {
    (2, 0, 0): 0.5,
    (0, 2, 0): 0.5,
    (0, 0, 2): 0.5,
    (1, 1, 0): -1.0,
    (0, 1, 1): -1.0,
    (1, 0, 0): -1.0,
    (0, 1, 0): 1.0,
    (0, 0, 1): -1.0,
}


def point_source_template(lmax: int, nfield: int, cmb_kelvin: float) -> Template:
    """A constant reduced bispectrum in temperature alone."""
    factors = np.zeros((1, nfield, lmax + 1))
    factors[0, 0] = 1
    weight = POINT_SOURCE_UNIT * (1e6 * cmb_kelvin) ** 3 / 6
    return Template("point_sources", factors, np.zeros((1, 3), dtype=int), np.array([weight]))


def lensing_template(spectra: Spectra, nfield: int) -> Template:
    """b^XYZ = ½ (L₂ + L₃ − L₁) ρ^X C_l₂^Yφ C_l₃^XZ + 5 permutations, with lensed C^XZ and L = l(l+1).

    ρ^T is 1, and ρ^E is the ratio of the spin-2 to the spin-0 3j symbol.
    """
    ell = np.arange(spectra.lensed.shape[-1])
    laplacian = ell * (ell + 1.0)
    spin_norm = np.zeros(len(ell))
    spin_norm[2:] = (laplacian[2:] * (laplacian[2:] - 2)) ** -0.5
    couplings = [(_DEFLECTION, 1.0 * (ell >= 2)), (_multiply(_DEFLECTION, _SPIN_TWO), spin_norm)]

    factors: dict[tuple[str, int], np.ndarray] = {}
    triples, weights = [], []
    for field, (polynomial, norm) in enumerate(couplings[:nfield]):
        legs = {
            f"deflected {field}": np.outer(np.eye(nfield)[field], norm),
            "potential": spectra.potential[:nfield],
            f"source {field}": spectra.lensed[field, :nfield] * norm,
        }
        for exponents, coefficient in polynomial.items():
            keys = list(zip(legs, exponents, strict=True))
            factors.update({(leg, exponent): legs[leg] * laplacian**exponent for leg, exponent in keys})
            triples.append([list(factors).index(key) for key in keys])
            weights.append(coefficient)
    return Template("lensing", np.array(list(factors.values())), np.array(triples), np.array(weights), cancels=True)


def _multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for (a, b, c), x in first.items():
        for (d, e, f), y in second.items():
            key = (a + d, b + e, c + f)
            product[key] = product.get(key, 0.0) + x * y
    return {key: value for key, value in product.items() if value}
