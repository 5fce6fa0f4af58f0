import numpy as np
import pytest
from scipy.special import spherical_jn

from fnl_mpi.theory.bessel import spherical_bessel
from fnl_mpi.theory.cosmology import Cosmology, spectra
from fnl_mpi.theory.forecast import ideal_inverse_covariance
from fnl_mpi.theory.radial import radial_functions
from fnl_mpi.theory.shapes import LOCAL
from tests.theory import explicit

COSMOLOGY = Cosmology()


def test_bessel_functions_match_scipy():
    ells = np.array([2, 3, 10, 77, 500, 1500])
    x = np.concatenate([[0], np.geomspace(1e-3, 3000, 3000), np.random.default_rng(0).uniform(0, 3000, 3000)])
    for l, values in zip(ells, spherical_bessel(ells, x), strict=True):
        expected = spherical_jn(l, x)
        np.testing.assert_allclose(values, expected, atol=1.5e-4 * expected.max())


@pytest.mark.parametrize("lmax", [16, 64, 400, 2000])
def test_alpha_times_beta_integrates_to_the_unlensed_spectra(lmax):
    radial = radial_functions(LOCAL, COSMOLOGY, lmax, 2)
    integral = np.einsum("flr,glr,r->fgl", *radial.values, radial.volume)[..., 2:]
    expected = spectra(COSMOLOGY, lmax).unlensed[:2, :2, 2:]
    rms = np.sqrt(np.einsum("ffl->fl", expected))
    assert np.abs((integral - expected) / (rms * rms[:, None])).max() < 0.003


def test_the_bispectrum_does_not_depend_on_the_lmax_asked_for():
    """The two calculations have different grids in k and r. They agree a hundred times better than the shells fit."""
    weight = ideal_inverse_covariance(COSMOLOGY, 32, "TE")
    cubes = []
    for lmax in (32, 2000):
        radial = radial_functions(LOCAL, COSMOLOGY, lmax, 2)
        alpha, beta = radial.values[:, :, :33].transpose(0, 3, 1, 2)
        cubes.append(explicit.separable(radial.volume, alpha, beta, beta))
    error, amplitude = explicit.mismatch(*cubes, weight)
    assert error < 1e-6
    assert amplitude == pytest.approx(1, abs=1e-3)
