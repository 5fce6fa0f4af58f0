import numpy as np
import pytest

from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.cosmology import Cosmology, spectra
from fnl_mpi.theory.fisher import fisher_matrix
from fnl_mpi.theory.forecast import ideal_inverse_covariance
from fnl_mpi.theory.shells import sampled_bispectrum
from fnl_mpi.theory.triangles import sample_triangles
from tests.theory import explicit

COSMOLOGY = Cosmology()


@pytest.mark.parametrize("nfield", [1, 2])
def test_lensing_template_matches_explicit_3j_symbols(nfield):
    """Lewis, Challinor & Hanson's form: B = Σ_permutations F^(s)_l₁l₂l₃ C_l₂^Yφ C_l₃^XZ, with s = 0 or 2."""
    lmax = 18
    (template,) = build_templates(["lensing"], COSMOLOGY, ideal_inverse_covariance(COSMOLOGY, lmax, "TE"[:nfield]))
    theory = spectra(COSMOLOGY, lmax)
    laplacian = np.arange(lmax + 1) * np.arange(1, lmax + 2)
    deflection = (laplacian[:, None] + laplacian - laplacian[:, None, None]) / 2
    symbols = np.array([explicit.three_j(lmax), explicit.three_j(lmax, 2, 0, -2)])[:nfield]
    legs = theory.potential[:nfield], theory.lensed[:nfield, :nfield]
    expected = explicit.symmetrized(np.einsum("aijk,bj,ack->aibjck", deflection * symbols, *legs))
    found = np.einsum("aibjck,ijk->aibjck", explicit.bispectrum(template), symbols[0])
    scale = np.abs(expected).max(axis=(1, 3, 5), keepdims=True)
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-10)
    assert template.cancels


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_the_lensing_fisher_element_survives_the_cancellation_at_high_l(fields):
    """On one triangle the terms cancel once; in the Fisher matrix they cancel twice over."""
    weight = ideal_inverse_covariance(COSMOLOGY, 2000, fields)
    (template,) = build_templates(["lensing"], COSMOLOGY, weight)
    importance = 1.0 * (np.arange(2001) >= 2)
    samples = [sample_triangles(importance, 2**15, seed) for seed in range(8)]
    sums = [np.sum(sampled_bispectrum(template, weight, triangles) ** 2) for triangles in samples]
    error = np.std(sums, ddof=1) / np.sqrt(len(sums))
    assert error < 0.01 * np.mean(sums)
    assert fisher_matrix([template], weight)[0, 0] == pytest.approx(np.mean(sums), abs=5 * error)


def test_point_sources_are_constant_and_in_temperature_alone():
    (template,) = build_templates(["point_sources"], COSMOLOGY, ideal_inverse_covariance(COSMOLOGY, 8, "TE"))
    expected = np.zeros((2, 9) * 3)
    expected[0, 2:, 0, 2:, 0, 2:] = 1e-29 * 2.7255e6**3
    np.testing.assert_allclose(explicit.bispectrum(template), expected, rtol=1e-12)
