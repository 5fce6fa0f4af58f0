import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from fnl_mpi.sphere.pixel_window import pixel_window


@pytest.mark.parametrize("nside", [16, 32, 64, 128, 256, 512, 1024, 2048])
def test_matches_the_healpix_tables(shared_data, nside):
    table = fits.getdata(shared_data / f"pixel_window_functions/pixel_window_n{nside:04d}.fits")
    expected = np.array([table["TEMPERATURE"], table["POLARIZATION"]])[:, : 3 * nside + 1]
    np.testing.assert_allclose(pixel_window(nside, 3 * nside), expected, rtol=1e-4)


@pytest.mark.parametrize("nside", [1, 2, 3])
def test_matches_the_power_of_single_pixels(nside):
    fine, lmax = 96, 3 * nside
    owner = hp.ang2pix(nside, *hp.pix2ang(fine, np.arange(12 * fine**2)))
    npix = 12 * nside**2
    power = np.mean([hp.anafast((owner == p) / np.mean(owner == p), lmax=lmax, iter=0) for p in range(npix)], axis=0)
    np.testing.assert_allclose(pixel_window(nside, lmax)[0], np.sqrt(power / (4 * np.pi)), rtol=1e-3)


def test_depends_only_on_l_over_nside_for_small_pixels():
    np.testing.assert_allclose(pixel_window(8192, 3 * 8192)[:, 8::4], pixel_window(2048, 3 * 2048)[:, 2:], rtol=3e-4)


def test_refuses_multipoles_where_the_series_is_imprecise():
    with pytest.raises(ValueError, match="up to l = 32"):
        pixel_window(4, 33)
