"""Slow, explicit sums over triangles, as references."""

from functools import lru_cache
from itertools import permutations

import numpy as np
from ducc0.misc import wigner3j_int

from fnl_mpi.theory.radial import radial_functions


def three_j(lmax, m1=0, m2=0, m3=0):
    """The 3j symbols (l₁ l₂ l₃; m₁ m₂ m₃) of even l₁ + l₂ + l₃ and l ≥ 2, as a cube."""
    assert m1 + m2 + m3 == 0
    cube = np.zeros((lmax + 1,) * 3)
    for l2 in range(2, lmax + 1):
        for l3 in range(2, lmax + 1):
            first, values = wigner3j_int(l2, l3, m2, m3)
            for l1, value in zip(range(first, lmax + 1), values, strict=False):
                if l1 >= 2 and (l1 + l2 + l3) % 2 == 0:
                    cube[l1, l2, l3] = value
    return cube


@lru_cache
def geometry(lmax):
    modes = 2 * np.arange(lmax + 1) + 1
    return np.einsum("i,j,k->ijk", modes, modes, modes) / (4 * np.pi) * three_j(lmax) ** 2


def symmetrized(cube):
    """The sum of b[X, l₁, Y, l₂, Z, l₃] over the six orders of its legs."""
    return sum(cube.transpose([2 * leg + i for leg in order for i in (0, 1)]) for order in permutations(range(3)))


def separable(weights, x, y, z):
    """Σ_t weights[t] (x y z + 5 permutations), for legs of shape (nterm, nfield, lmax + 1)."""
    return symmetrized(
        np.einsum("t,tai,tbj,tck->aibjck", weights, x, y, z, optimize=["einsum_path", (0, 1), (0, 2), (0, 1)])
    )


def bispectrum(template):
    return separable(template.weights, *template.factors[template.triples.T])


def dense_bispectrum(shape, cosmology, lmax, nfield):
    radial = radial_functions(shape, cosmology, lmax, nfield)
    values = radial.values.transpose(0, 3, 1, 2)
    terms = zip(shape.coefficients, shape.triples, strict=True)
    return sum(separable(c * radial.volume, *values[triple]) for c, triple in terms)


def inner(first, second, inverse_covariance):
    """The Fisher product of two bispectra."""
    for _ in range(3):
        second = np.einsum("adi,dibjck->bjckai", inverse_covariance, second)
    return np.einsum("aibjck,ijk->", first * second, geometry(inverse_covariance.shape[-1] - 1)) / 6


def mismatch(fit, truth, inverse_covariance):
    """1 − r², and the mean amplitude that an estimator with the template `fit` finds in `truth`."""
    cross, own = inner(fit, truth, inverse_covariance), inner(fit, fit, inverse_covariance)
    return 1 - cross**2 / (own * inner(truth, truth, inverse_covariance)), cross / own
