from dataclasses import replace

import numpy as np
import pytest

from fnl_mpi.theory.fisher import fisher_matrix
from fnl_mpi.theory.template import Template
from fnl_mpi.theory.triangles import sample_triangles
from tests.theory import explicit


def random_template(rng, nfield, lmax):
    factors = rng.normal(size=(4, nfield, lmax + 1)) * (np.arange(lmax + 1) >= 2)
    return Template("random", factors, rng.integers(4, size=(3, 3)), rng.normal(size=3))


@pytest.mark.parametrize("nfield", [1, 2])
@pytest.mark.parametrize("lmax", [2, 5, 12, 13, 14, 15])
def test_fisher_matrix_matches_a_sum_over_3j_symbols(nfield, lmax):
    rng = np.random.default_rng(lmax)
    root = rng.normal(size=(nfield, nfield, lmax + 1))
    weight = np.einsum("abl,cbl->acl", root, root)
    templates = [random_template(rng, nfield, lmax) for _ in range(3)]
    cubes = [explicit.bispectrum(template) for template in templates]
    expected = np.array([[explicit.inner(a, b, weight) for a in cubes] for b in cubes])
    np.testing.assert_allclose(fisher_matrix(templates, weight), expected, atol=1e-11 * expected.max())


def test_a_template_is_zero_above_its_own_lmax():
    template = random_template(np.random.default_rng(0), 2, 20)
    padded = replace(template, factors=template.factors * (np.arange(21) <= 9))
    weight = np.eye(2)[..., None] * np.ones(25)
    np.testing.assert_allclose(
        fisher_matrix([template, template.truncated(9)], weight), fisher_matrix([template, padded], weight), rtol=1e-10
    )


def test_sampled_triangles_add_up_to_the_sum_over_all():
    lmax, count = 60, 2**15
    importance = np.where(np.arange(lmax + 1) >= 5, 1 / (1 + np.arange(lmax + 1) / 30), 0)
    triangles = sample_triangles(importance, count, seed=1)
    l1, l2, l3 = triangles.ells
    assert ((l1 >= 5) & (l1 <= l2) & (l2 <= l3) & (l3 <= np.minimum(l1 + l2, lmax))).all()
    assert not ((l1 + l2 + l3) % 2).any()
    error = np.linalg.norm(triangles.weights)  # that of independent draws, which quasi-random ones improve on
    assert triangles.weights.sum() == pytest.approx(explicit.geometry(lmax)[5:, 5:, 5:].sum() / 6, abs=error)
