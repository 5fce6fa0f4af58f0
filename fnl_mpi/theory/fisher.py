"""The Fisher matrix of bispectrum templates on a full sky with even noise."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise, permutations

import numpy as np
from ducc0.misc import GL_thetas, GL_weights

from fnl_mpi.theory.template import Template


def fisher_matrix(templates: Sequence[Template], inverse_covariance: np.ndarray) -> np.ndarray:
    """F_st = (1/6) Σ_l₁l₂l₃ h² b_s C⁻¹ C⁻¹ C⁻¹ b_t, exactly, as an (n, n) matrix.

    h² = (2l₁+1)(2l₂+1)(2l₃+1)/4π times the square of the (0, 0, 0) 3j symbol. Two terms c XYZ and c′ X′Y′Z′
    give 8π² c c′ ∫ dμ Σ_permutations ξ^XX′ ξ^YY′ ξ^ZZ′, where ξ^XY(μ) = Σ_l (2l+1)/4π X_l C_l⁻¹ Y_l P_l(μ).

    inverse_covariance: (nfield, nfield, lmax + 1). Each template is zero above its own lmax, and below l = 2.
    """
    top = min(max((template.lmax for template in templates), default=0), inverse_covariance.shape[-1] - 1)
    matrix = np.zeros((len(templates), len(templates)))
    while top >= 2:
        legendre, node_weights = _legendre_at_nodes(top)
        ell = np.arange(top + 1)
        metric = inverse_covariance[..., : top + 1] * (ell >= 2) * (2 * ell + 1) / (4 * np.pi)
        for s, t in combinations_with_replacement(range(len(templates)), 2):
            first, second = sorted((templates[s], templates[t]), key=lambda template: len(template.factors))
            matrix[s, t] += 8 * np.pi**2 * _top_octave(first, second, metric, legendre) @ node_weights
            matrix[t, s] = matrix[s, t]
        top //= 2
    return matrix


def _top_octave(first: Template, second: Template, metric: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Σ c c′ Σ_permutations ξ ξ ξ at each node μ > 0 plus the same at −μ, for the longest side in the top octave.

    One side in the top octave and two below the next make no triangle. Such products are left out rather than left
    to integrate to zero: for the lensing of E modes, their rounding error alone is far larger than the result.
    """
    top = len(legendre) - 1
    size = min(first.lmax, second.lmax, top) + 1
    edges = np.minimum([0, top // 4 + 1, top // 2 + 1, top + 1], size)
    weighted = np.einsum("fgl,agl->afl", metric[..., :size], second.factors[..., :size])

    @lru_cache(maxsize=8)
    def correlations(factor: int) -> np.ndarray:
        """ξ of one factor of the first template with all of the second: (low/middle/high l, nfactor, ±μ)."""
        power = np.einsum("fl,afl->al", first.factors[factor, :, :size], weighted)
        bands = []
        for start, stop in pairwise(edges):
            parities = slice(start + start % 2, stop, 2), slice(start + 1 - start % 2, stop, 2)
            even, odd = (np.ascontiguousarray(power[:, ells]) @ legendre[ells] for ells in parities)
            bands.append(np.hstack([even + odd, even - odd]))
        return np.array(bands)

    total = np.zeros(2 * legendre.shape[1])
    for weight, triple in zip(first.weights, first.triples, strict=True):
        for order, count in Counter(permutations(triple.tolist())).items():
            x, y, z = (correlations(factor)[:, rows] for factor, rows in zip(order, second.triples.T, strict=True))
            total += count * weight * (second.weights @ _closing_products(x, y, z))
    return total.reshape(2, -1).sum(axis=0)


def _closing_products(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The sum of x y z over the bands (low, middle, high) of each, with one high and the other two not both low."""
    (x_low, x_middle, x_high), (y_low, y_middle, y_high), (z_low, z_middle, z_high) = x, y, z
    one_middle = x_middle * (y_middle + y_low) + x_low * y_middle
    high_and_low = x_high * y_low + x_low * y_high
    high_and_upper = x_high * (y_high + y_middle) + x_middle * y_high
    return (high_and_upper + high_and_low) * (z_high + z_middle) + high_and_upper * z_low + one_middle * z_high


def _legendre_at_nodes(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """P_l(μ), (lmax + 1, nnode), and the weights, at the positive half of a Gauss–Legendre rule exact to 3·lmax.

    The recurrence runs on 1 − μ and P_l − P_(l−1). The usual one loses digits near μ = 1, and the terms
    of the lensing template cancel too closely to spare them.
    """
    half = 3 * lmax // 4 + 1
    gap = 2 * np.sin(GL_thetas(2 * half)[:half] / 2) ** 2
    legendre = np.ones((lmax + 1, half))
    change = np.zeros(half)
    for l in range(lmax):
        change = (l * change - (2 * l + 1) * gap * legendre[l]) / (l + 1)
        legendre[l + 1] = legendre[l] + change
    return legendre, GL_weights(2 * half, 1)[:half] / (2 * np.pi)
