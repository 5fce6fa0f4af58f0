import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fnl_mpi.sphere import alm, isotropic
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.sphere.zonal import squared_kernel

quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


def white(nfield, lmax, seed=0):
    values = alm.white(np.random.default_rng(seed), nfield, lmax)
    values[1:, alm.ell(lmax) < 2] = 0
    return values


def test_synthesis_follows_healpy_in_order_and_in_the_sign_of_q_and_u():
    values = white(3, 20)
    np.testing.assert_allclose(Grid.healpix(8).synthesis(values), hp.alm2map(values, 8), atol=1e-11)


@quick
@given(st.sampled_from([1, 3]), st.integers(2, 30), st.sampled_from([1, 2, 4, 8]))
def test_adjoint_synthesis_is_the_adjoint(nfield, lmax, nside):
    grid, values = Grid.healpix(nside), white(nfield, lmax)
    maps = np.random.default_rng(1).normal(size=(nfield, grid.npix))
    assert alm.dot(values, grid.adjoint_synthesis(maps, lmax)) == pytest.approx((grid.synthesis(values) * maps).sum())


@pytest.mark.parametrize("lmax", [2, 17, 300])
def test_gauss_legendre_analysis_is_exact_with_its_short_polar_rings(lmax):
    grid, values = Grid.gauss_legendre(2 * lmax), white(3, lmax)
    np.testing.assert_allclose(
        grid.adjoint_synthesis(grid.synthesis(values), lmax, quadrature=True), values, atol=1e-11
    )


@quick
@given(st.integers(1, 12))
def test_shares_of_the_rings_add_up_and_keep_mirror_rings_together(count):
    grid = Grid.healpix(2)
    maps = np.random.default_rng(count).normal(size=(1, grid.npix))
    shares = [grid.split(index, count) for index in range(count)]
    total = sum(share.adjoint_synthesis(share.extract(maps), 5) for share in shares)
    np.testing.assert_allclose(total, grid.adjoint_synthesis(maps, 5), atol=1e-12)
    for share in shares:
        np.testing.assert_allclose(share.theta, np.pi - share.theta[::-1])


@quick
@given(st.integers(0, 20), st.integers(0, 20))
def test_resize_power_and_dot_agree_with_healpy(lmax, other):
    values = white(1, lmax)
    np.testing.assert_array_equal(alm.resize(values, other)[0], hp.resize_alm(values[0], lmax, lmax, other, other))
    np.testing.assert_allclose(alm.power(values)[0], hp.alm2cl(values[0]))
    assert alm.dot(values, values) == pytest.approx(hp.alm2cl(values[0]) @ (2 * np.arange(lmax + 1) + 1))


def test_isotropic_inverse_and_root_leave_absent_fields_at_zero():
    matrices = np.array([[[0, 4, 2], [0, 1, 0]], [[0, 1, 0], [0, 3, 0]]], float)
    identity = isotropic.product(matrices, isotropic.inverse(matrices))
    np.testing.assert_allclose(identity, isotropic.diagonal(np.array([[0, 1, 1], [0, 1, 0]])), atol=1e-14)
    root = isotropic.root(matrices)
    np.testing.assert_allclose(isotropic.product(root, root.transpose(1, 0, 2)), matrices)


@pytest.mark.parametrize("spin", [0, 2])
def test_squared_kernel_is_the_transform_of_the_squared_bump(spin):
    ell = np.arange(9)
    window = np.exp(-ell / 3) * (ell >= spin)
    bump = alm.zeros(2 if spin else 1, 8)
    bump[0, :9] = window * np.sqrt((2 * ell + 1) / (4 * np.pi))
    grid = Grid.gauss_legendre(32)
    squared = grid.adjoint_synthesis((grid.synthesis(bump) ** 2).sum(axis=0)[None], 16, quadrature=True)[0, :17].real
    np.testing.assert_allclose(squared_kernel(window, spin) * np.sqrt((2 * np.arange(17) + 1) / (4 * np.pi)), squared)
