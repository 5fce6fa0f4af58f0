"""The Fisher matrix of bispectrum templates on a full sky with even noise."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, permutations

import numpy as np
from ducc0.misc import GL_thetas, GL_weights

from fnl_mpi.theory.template import Template


def fisher_matrix(templates: Sequence[Template], inverse_covariance: np.ndarray) -> np.ndarray:
    """F_st = (1/6) Σ_l₁l₂l₃ h² b_s C⁻¹ C⁻¹ C⁻¹ b_t, exactly, as an (n, n) matrix.

    h² = (2l₁+1)(2l₂+1)(2l₃+1)/4π times the square of the (0, 0, 0) 3j symbol. Two terms c XYZ and c′ X′Y′Z′
    give 8π² c c′ ∫ dμ Σ_permutations ξ^XX′ ξ^YY′ ξ^ZZ′, where ξ^XY(μ) = Σ_l (2l+1)/4π X_l C_l⁻¹ Y_l P_l(μ).

    inverse_covariance: (nfield, nfield, lmax + 1). Each template is zero above its own lmax.
    """
    lmax = min(max((template.lmax for template in templates), default=0), inverse_covariance.shape[-1] - 1)
    legendre, node_weights = _legendre_at_nodes(lmax)
    metric = inverse_covariance[..., : lmax + 1] * (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    matrix = np.empty((len(templates), len(templates)))
    for s, t in combinations_with_replacement(range(len(templates)), 2):
        first, second = sorted((templates[s], templates[t]), key=lambda template: len(template.factors))
        matrix[s, t] = matrix[t, s] = 8 * np.pi**2 * _integrand(first, second, metric, legendre) @ node_weights
    return matrix


def _integrand(first: Template, second: Template, metric: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Σ c c′ Σ_permutations ξ ξ ξ at each node μ ≥ 0, plus the same at −μ."""
    size = min(first.lmax + 1, second.lmax + 1, len(legendre))
    weighted = np.einsum("fgl,agl->afl", metric[..., :size], second.factors[..., :size])

    @lru_cache(maxsize=16)
    def correlations(factor: int) -> np.ndarray:
        """ξ of one factor of the first template with all those of the second: (nfactor, ±, nnode)."""
        power = np.einsum("fl,afl->al", first.factors[factor, :, :size], weighted)
        even, odd = (np.ascontiguousarray(power[:, start::2]) @ legendre[start:size:2] for start in (0, 1))
        return np.stack([even + odd, even - odd], axis=1)

    total = np.zeros(legendre.shape[1])
    for weight, triple in zip(first.weights, first.triples, strict=True):
        x, y, z = (correlations(int(factor)) for factor in triple)
        for i, j, k in permutations(second.triples.T):
            total += weight * np.tensordot(second.weights, x[i] * y[j] * z[k], 1).sum(axis=0)
    return total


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
