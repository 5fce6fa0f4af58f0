import healpy
import numpy as np
import pytest
from scipy.special import gammaln

from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.simulation.local import LocalModel
from fnl_mpi.simulation.potential import potential_shells
from fnl_mpi.sphere import alm
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.theory.cosmology import Cosmology, spectra
from fnl_mpi.theory.forecast import ideal_inverse_covariance
from fnl_mpi.theory.radial import radial_functions
from fnl_mpi.theory.shapes import LOCAL
from fnl_mpi.theory.shells import dense_bispectra, mismatch
from fnl_mpi.theory.triangles import sample_triangles, whiten
from tests.theory import explicit

COSMOLOGY = Cosmology()


def gaussian_sky(rng, spectrum):
    nfield, lmax = len(spectrum), spectrum.shape[-1] - 1
    root = np.zeros((lmax + 1, nfield, nfield))
    root[2:] = np.linalg.cholesky(spectrum[..., 2:].T)
    return np.einsum("nfg,gn->fn", root[alm.ell(lmax)], alm.white(rng, nfield, lmax))


@pytest.mark.parametrize(("fields", "lmax"), [("TE", 16), ("T", 383), ("TE", 383), ("T", 1000), ("TE", 2000)])
def test_the_shells_imply_the_bispectrum_of_the_dense_integral(fields, lmax):
    weight = ideal_inverse_covariance(COSMOLOGY, lmax, fields)
    triangles = sample_triangles(1.0 * (np.arange(lmax + 1) >= 2), 2**11, seed=0)
    radial = radial_functions(LOCAL, COSMOLOGY, lmax, len(fields))
    shells = potential_shells(COSMOLOGY, lmax, len(fields))
    factors = np.array([shells.projection, shells.beta]).transpose(0, 3, 1, 2)
    implied = dense_bispectra([LOCAL], whiten(factors, weight), np.ones(len(shells.r)), triangles)
    truth = dense_bispectra([LOCAL], whiten(radial.values, weight), radial.volume, triangles)
    assert np.sqrt(mismatch(implied, truth)) < 0.002


def test_the_variance_of_the_potential_is_that_of_a_power_law():
    """For P = A k^(n−4), D_l(r, r) = A r^(1−n) 2^(n−3) Γ(3−n) Γ(l + (n−1)/2) / [Γ(2 − n/2)² Γ(l + (5−n)/2)]."""
    shells, n, ell = potential_shells(COSMOLOGY, 64, 1), COSMOLOGY.ns, np.arange(2, 65)[:, None]
    far = shells.r > 10000
    gammas = gammaln(3 - n) + gammaln(ell + (n - 1) / 2) - 2 * gammaln(2 - n / 2) - gammaln(ell + (5 - n) / 2)
    expected = COSMOLOGY.potential_power(np.array(1.0)) * shells.r[far] ** (1 - n) * 2 ** (n - 3) * np.exp(gammas)
    np.testing.assert_allclose(np.einsum("lss->ls", shells.covariance)[2:, far], expected, rtol=0.003)


def test_the_drawn_potential_has_the_covariance_of_the_theory():
    lmax = 200
    spectrum = spectra(COSMOLOGY, lmax).lensed
    rng = np.random.default_rng(1)
    potential = LocalModel(COSMOLOGY, spectrum, SERIAL)._potential(gaussian_sky(rng, spectrum), rng)
    shells = potential_shells(COSMOLOGY, lmax, 2)
    far = shells.r > 5000
    expected = np.einsum("lss->sl", shells.covariance)[far, 2:]
    modes = 2 * np.arange(2, lmax + 1) + 1
    ratio = (alm.power(potential)[far, 2:] / expected) @ modes / modes.sum()
    np.testing.assert_allclose(ratio, 1, atol=4.5 * np.sqrt(2 / modes.sum()))


def test_third_moments_of_the_maps_respond_as_the_bispectrum_says():
    """⟨∫ X Y Z dΩ⟩ = Σ h² b^XYZ. To first order in f_NL, each of the three maps takes its turn as a_NL."""
    lmax, count = 12, 400
    spectrum = spectra(COSMOLOGY, lmax).lensed
    model, grid, rng = LocalModel(COSMOLOGY, spectrum, SERIAL), Grid.gauss_legendre(3 * lmax), np.random.default_rng(2)
    moments = []
    for _ in range(count):
        sky = gaussian_sky(rng, spectrum)
        linear, quadratic = (
            np.concatenate([grid.synthesis(row[None]) for row in part[:2]]) for part in (sky, model.quadratic(sky, rng))
        )
        moment = np.einsum("ap,bp,cp,p->abc", quadratic, linear, linear, grid.pixel_areas())
        moments.append(moment + moment.transpose(1, 0, 2) + moment.transpose(2, 1, 0))
    expected = np.einsum(
        "aibjck,ijk->abc", explicit.dense_bispectrum(LOCAL, COSMOLOGY, lmax, 2), explicit.geometry(lmax)
    )
    error = np.std(moments, axis=0, ddof=1) / np.sqrt(count)
    assert (np.abs(np.mean(moments, axis=0) - expected) < 4 * error).all()
    assert error[0, 0, 0] < 0.03 * abs(expected[0, 0, 0])


def test_positive_fnl_skews_the_large_scale_map_to_the_cold_side():
    spectrum = spectra(COSMOLOGY, 20).lensed[:1, :1]
    model, rng = LocalModel(COSMOLOGY, spectrum, SERIAL), np.random.default_rng(3)
    for _ in range(5):
        sky = gaussian_sky(rng, spectrum)
        quadratic = model.quadratic(sky, rng)
        plus, minus = (np.mean(healpy.alm2map(sky[0] + fnl * quadratic[0], 16) ** 3) for fnl in (100, -100))
        assert plus < minus


@pytest.mark.parametrize("size", [2, 3, 50])
def test_the_ranks_shares_add_up_to_the_serial_sky(size):
    """A Team with no communicator leaves each rank's share unsummed. Fifty ranks are more than there are shells."""
    spectrum = spectra(COSMOLOGY, 16).lensed
    sky = gaussian_sky(np.random.default_rng(4), spectrum)
    teams = [SERIAL, *(Team(rank=rank, size=size) for rank in range(size))]
    whole, *shares = (LocalModel(COSMOLOGY, spectrum, team).quadratic(sky, np.random.default_rng(5)) for team in teams)
    for field in range(2):
        np.testing.assert_allclose(sum(shares)[field], whole[field], atol=1e-6 * np.abs(whole[field]).max())
    assert not whole[2].any()
    assert not whole[:, alm.ell(16) < 2].any()
