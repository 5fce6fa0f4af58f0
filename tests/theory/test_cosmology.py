import subprocess
import sys

import numpy as np
import pytest

from fnl_mpi.errors import InputError
from fnl_mpi.theory.cosmology import Cosmology, camb_parameters, spectra
from fnl_mpi.theory.transfer import transfer_functions


def test_spectra_have_the_observed_first_peak_and_are_covariances():
    lensed = spectra(Cosmology(), 400).lensed
    ell = np.arange(401)
    band_power = ell * (ell + 1) * lensed[0, 0] / (2 * np.pi)
    assert abs(band_power.argmax() - 220) <= 2
    assert band_power.max() == pytest.approx(5730, rel=0.01)
    assert not lensed[..., :2].any()
    np.testing.assert_array_equal(lensed, lensed.transpose(1, 0, 2))
    assert (np.linalg.eigvalsh(lensed[..., 2:].T) > 0).all()


def test_changing_the_spectra_does_not_change_the_cache():
    spectra(Cosmology(), 10).lensed[:] = 0
    assert spectra(Cosmology(), 10).lensed[0, 0, 2] > 0


def test_potential_power_is_that_of_camb():
    cosmology = Cosmology(ns=0.9, nrun=-0.03, pivot_scalar=0.002)
    k = np.geomspace(1e-5, 1, 20)
    expected = (3 / 5) ** 2 * 2 * np.pi**2 / k**3 * camb_parameters(cosmology).scalar_power(k)
    np.testing.assert_allclose(cosmology.potential_power(k), expected, rtol=1e-10)


@pytest.mark.parametrize("compute", [spectra, transfer_functions])
def test_faults_name_their_cause(compute):
    with pytest.raises(InputError, match=r"\[cosmology\]"):
        compute(Cosmology(H0=0.67), 10)
    with pytest.raises(InputError, match="lmax"):
        compute(Cosmology(), 6001)


def test_importing_the_settings_does_not_load_camb():
    code = "import sys, fnl_mpi.theory.shapes; assert not {'camb', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
