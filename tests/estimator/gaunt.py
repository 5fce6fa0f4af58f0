"""A template as the full tensor ⟨a a a⟩ in a real basis, from explicit Gaunt coefficients."""

from functools import cache
from itertools import permutations, product
from math import factorial, pi, sqrt

import healpy as hp
import numpy as np

from fnl_mpi.theory.template import Template
from tests.dense import real_basis


def three_j(l1, l2, l3, m1, m2, m3):
    """Racah's formula."""
    f = factorial
    triangle = f(l1 + l2 - l3) * f(l1 - l2 + l3) * f(l2 + l3 - l1) / f(l1 + l2 + l3 + 1)
    root = sqrt(triangle * f(l1 + m1) * f(l1 - m1) * f(l2 + m2) * f(l2 - m2) * f(l3 + m3) * f(l3 - m3))
    total = 0
    for k in range(max(0, l2 - l3 - m1, l1 - l3 + m2), min(l1 + l2 - l3, l1 - m1, l2 + m2) + 1):
        below = f(k) * f(l1 + l2 - l3 - k) * f(l1 - m1 - k) * f(l2 + m2 - k) * f(l3 - l2 + m1 + k) * f(l3 - l1 - m2 + k)
        total += (-1) ** k / below
    return (-1) ** (l1 - l2 - m3) * root * total


@cache
def real_gaunt(lmax):
    """∫ dΩ of three of `real_basis`'s modes."""
    labels = [(l, m) for l in range(2, lmax + 1) for m in range(-l, l + 1)]
    gaunt = np.zeros((len(labels),) * 3)
    for (i, (l1, m1)), (j, (l2, m2)) in product(enumerate(labels), repeat=2):
        for l3 in range(max(2, abs(l1 - l2), abs(m1 + m2)), min(lmax, l1 + l2) + 1):
            size = sqrt((2 * l1 + 1) * (2 * l2 + 1) * (2 * l3 + 1) / (4 * pi))
            value = size * three_j(l1, l2, l3, 0, 0, 0) * three_j(l1, l2, l3, m1, m2, -m1 - m2)
            gaunt[i, j, labels.index((l3, -m1 - m2))] = value
    stored = real_basis(1, lmax)[0][:, 0, [hp.Alm.getidx(lmax, l, abs(m)) for l, m in labels]]
    m = np.array([m for _, m in labels])
    modes = np.where(m >= 0, stored, (-1.0) ** m * stored.conj())
    return np.einsum("ijk,ai,bj,ck->abc", gaunt, modes, modes, modes, optimize=True).real


def bispectrum_tensor(template):
    nfield = template.factors.shape[1]
    _, (field, ell, *_) = real_basis(nfield, template.lmax)
    reduced = sum(
        weight * np.einsum("a,b,c->abc", *(template.factors[factor][field, ell] for factor in order))
        for weight, triple in zip(template.weights, template.triples, strict=True)
        for order in permutations(triple)
    )
    return reduced * np.tile(real_gaunt(template.lmax), (nfield,) * 3)


def random_template(seed, nfield, lmax, name="random", cancels=False):
    """Terms with repeated and shared factors, some of which end below lmax."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(6, nfield, lmax + 1))
    factors[..., :2] = factors[1, :, lmax - 1 :] = factors[4, :, lmax:] = 0
    return Template(name, factors, np.array([[0, 1, 1], [0, 1, 2], [3, 3, 3], [4, 5, 5]]), rng.normal(size=4), cancels)
