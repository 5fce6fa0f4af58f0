"""Noise spectra, inverse variances, splits and lists of simulations, as they are read."""

import healpy as hp
import numpy as np
import pytest

from fnl_mpi.checks.map_check import MapCheck
from fnl_mpi.config import load_config
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.read import read_inputs, read_maps
from fnl_mpi.inputs.simulations import read_simulated
from fnl_mpi.inputs.splits import read_difference
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.observation.noise_model import noise_spectrum
from fnl_mpi.theory.cosmology import Cosmology, spectra
from tests.command import refusal
from tests.inputs import archive
from tests.noisy import Survey
from tests.skies import write_fits


def read(survey, **keys):
    config = load_config(survey.config(**keys))
    return config, read_inputs(config)


@pytest.fixture
def survey(tmp_path):
    survey = Survey(tmp_path)
    survey.splits = survey.write_splits()
    return survey


@pytest.mark.parametrize("keys", [{}, {"hits": "hits.fits"}, {"hits": "hits.fits", "noise_sigma0": 12.0}])
def test_the_spectrum_sets_the_level_and_hits_the_pattern(tmp_path, keys, caplog):
    survey = Survey(tmp_path, polarized=True)
    survey.write_splits()
    (channel,), kept = read(survey, noise_spectrum="nl.txt", **keys)[1].channels, survey.mask > 0
    np.testing.assert_allclose([noise_spectrum(channel, field) for field in range(3)], survey.spectrum, rtol=1e-5)
    for row in channel.weight[[0, 1, 3]]:
        product = (row * (survey.variance if keys else 1))[kept]
        np.testing.assert_allclose(product, product.mean(), rtol=1e-5)
    assert "WARNING" not in caplog.text


def test_units_forms_and_a_divided_beam_give_one_spectrum(survey):
    ell, (power,) = np.arange(48), survey.spectrum
    beam = hp.gauss_beam(np.radians(survey.fwhm / 60), 47)
    for values, options in (
        (power * 1e-12, {"unit": "K2"}),
        (power * ell * (ell + 1) / 2 / np.pi, {"form": "Dl"}),
        (power / beam**2, {"deconvolved": True}),
    ):
        np.savetxt(survey.folder / "other.txt", np.column_stack([ell, values])[2:])
        (channel,) = read(survey, noise_spectrum={"file": "other.txt"} | options)[1].channels
        np.testing.assert_allclose(noise_spectrum(channel, 0), power, rtol=1e-4)


def test_the_simons_observatorys_curves_are_read_as_they_come(tmp_path, shared_data, caplog):
    survey = Survey(tmp_path, 32, polarized=True)
    write_fits(tmp_path / "map.fits", survey.sky() / 1e6, unit="K")
    files = [str(next(shared_data.glob(f"noise/SO_LAT_Nell_{kind}_*"))) for kind in "TP"]
    (channel,) = read(survey, noise_spectrum=files[0], noise_pol_spectrum={"file": files[1], "column": 3})[1].channels
    found = [noise_spectrum(channel, field)[ell] for field, ell in ((0, 2), (0, 41), (1, 11), (2, 11))]
    np.testing.assert_allclose(found, [1.02333e-4, 1.02327e-4, 7.40864e-4, 7.40864e-4], rtol=1e-5)
    assert "starts at l = 40" in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ell, power: (ell, np.where(ell == 9, -1, power)), "negative at l = 9"),
        (lambda ell, power: (ell[2::5], power[2::5]), "binned"),
        (lambda ell, power: (ell[:25], power[:25]), "noise_spectrum ends at l = 24"),
        (lambda ell, power: (ell, power[-1] * ell * (ell + 1)), "D_l"),
    ],
)
def test_a_bad_spectrum_is_refused_by_its_cause(survey, change, cause):
    np.savetxt(survey.folder / "bad.txt", np.column_stack(change(np.arange(48), survey.spectrum[0])))
    assert cause in refusal("check", survey.config(noise_spectrum="bad.txt"))


def test_an_inverse_variance_is_the_weight(survey):
    archive.write(survey.folder / "ivar.fits", 1e12 / survey.variance, "IVAR", units="K^-2")
    (channel,) = read(survey, noise_inverse_variance="ivar.fits")[1].channels
    np.testing.assert_allclose(channel.weight[0], survey.mask / survey.variance, rtol=1e-6)
    assert channel.is_white
    archive.write(survey.folder / "ivar.fits", survey.variance, "IVAR", units="uK^2")
    with pytest.raises(InputError, match="holds a variance"):
        read(survey, noise_inverse_variance="ivar.fits")


@pytest.mark.parametrize(
    ("shares", "weights", "options"),
    [
        ((0.5, 0.5), None, {"polarized": True}),
        ((0.2, 0.8), None, {"slope": -3.5, "knee": 60.0}),
        ((0.2, 0.3, 0.5), (1 / 3, 1 / 3, 1 / 3), {}),
    ],
)
def test_splits_give_the_depth_and_the_spectrum(tmp_path, shares, weights, options):
    survey = Survey(tmp_path, 64, **options)
    config, inputs = read(survey, splits=survey.write_splits(shares, weights))
    (channel,), kept = inputs.channels, survey.mask > 0
    level = np.sum(np.square(weights or shares) / shares)
    for field in range(min(2, survey.nfield)):
        ratio = noise_spectrum(channel, field) / survey.spectrum[field] / level
        for low, high in ((20, 60), (60, 120), (120, 180)):
            modes = (high**2 - low**2) * kept.mean() / 2
            assert abs(ratio[low:high].mean() - 1) < 4 * np.sqrt(2 / modes)
        # Each value of the depth averages about 50 independent squares.
        error = np.log(channel.depth(field)[kept] * survey.variance[kept])
        assert error.std() < 1.3 * np.sqrt(2 / 50)
        assert abs(np.polyfit(np.log(survey.variance[kept]), error, 1)[0]) < 0.15
    draws = [read_difference(config, inputs, number)[0][0] for number in range(len(shares) - 1)]
    own, true = (np.diff(each)[:, kept[1:] & kept[:-1]].var() for each in (draws, survey.noise()[:1]))
    assert own / true / level == pytest.approx(1, abs=0.1)
    experiment = Experiment.up_to(191, [channel], spectra(Cosmology(), 191).lensed[: survey.nfield, : survey.nfield])
    assert not [each.text for each in MapCheck(experiment)(read_maps(config, inputs)).faults]


@pytest.mark.parametrize(("slope", "knee", "rms"), [(-1.5, 60.0, 30.0), (-3.5, 150.0, 5.0)])
def test_the_map_checks_are_quiet_on_coloured_noise(tmp_path, slope, knee, rms):
    survey = Survey(tmp_path, 32, slope=slope, knee=knee, rms=rms, polarized=True)
    survey.write_splits()
    (channel,) = read(survey, noise_spectrum="nl.txt", hits="hits.fits")[1].channels
    check = MapCheck(Experiment.up_to(95, [channel, channel], spectra(Cosmology(), 95).lensed))
    for _ in range(2):
        sky = survey.sky()
        assert not [each.text for each in check([(sky + survey.noise()) * survey.mask for _ in range(2)]).faults]


def test_splits_of_even_noise_give_a_nearly_even_depth(survey, caplog):
    survey.variance, survey.colour = np.ones_like(survey.variance), np.ones_like(survey.colour)
    (channel,) = read(survey, splits=survey.write_splits())[1].channels
    assert "give it as hits" in caplog.text
    # Unshrunk, it would scatter by √(2/50).
    assert np.log(channel.weight[0, survey.mask > 0]).std() < np.sqrt(2 / 50) / 3


def test_splits_find_the_shallow_rim_of_a_survey(tmp_path):
    """A kernel of 3 pixels alone would give this rim a third of its variance. A stretch of it has few pixels, and two
    splits alone leave each stretch too uncertain to judge by."""
    survey = Survey(tmp_path, 64)
    latitude = np.abs(90 - np.degrees(hp.pix2ang(64, np.arange(12 * 64**2))[0]))
    kept, rim = latitude > 29, (latitude > 29) & (latitude < 30.3)
    survey.variance = np.where(rim, 6.0, 1.0)
    write_fits(tmp_path / "mask.fits", 1.0 * kept, column="MASK")
    (channel,) = read(survey, splits=survey.write_splits([0.25] * 4))[1].channels
    ratio = survey.variance * channel.weight[0]
    assert 1 / 1.4 < ratio[rim].mean() / ratio[kept & ~rim].mean() < 1.4


def test_wrong_splits_are_refused(survey):
    write_fits(survey.folder / "other.fits", survey.sky() + survey.noise())
    for splits, cause in (
        (["split0.fits"], "two or more"),
        (["split0.fits", "split0.fits"], "are the same map"),
        (["map.fits", "split0.fits"], "not their mean"),
        (["split0.fits", "other.fits"], "not their mean"),
    ):
        assert cause in refusal("check", survey.config(splits=splits))


def test_pixels_that_a_split_lacks_are_masked(survey):
    values = hp.read_map(survey.folder / "split0.fits")
    values[:40] = hp.UNSEEN
    write_fits(survey.folder / "split0.fits", values)
    (channel,) = read(survey, splits=survey.splits)[1].channels
    np.testing.assert_array_equal(channel.kept[0], (survey.mask > 0) & (np.arange(len(values)) >= 40))


def test_patterns_of_alm_and_maps_are_added_and_noise_is_reused(tmp_path, caplog):
    survey = Survey(tmp_path, polarized=True)
    survey.write_splits()
    alms, noises = [survey.alm() for _ in range(6)], [survey.noise() for _ in range(4)]
    for index, alm in enumerate(alms):
        hp.write_alm(tmp_path / f"cmb_{index}.fits", list(alm / 1e6))
    for index, noise in enumerate(noises):
        columns = dict(zip(("INTENSITY", "Q-POLARISATION", "U-POLARISATION"), noise / 1e3, strict=True))
        archive.save(tmp_path / f"noise_{index}.fits", archive.table(columns, units="mK", nest=True))
    patterns = [{"pattern": "cmb_*.fits", "unit": "K"}, "noise_*.fits"]
    config, inputs = read(survey, noise_spectrum="nl.txt", simulations=patterns)
    expected = (survey.sky(alms[5]) + noises[1]) * survey.mask
    (found,) = read_simulated(config, inputs, inputs.simulations[5])
    assert np.all(np.abs(found - expected).max(axis=1) < 1e-3 * expected.std(axis=1))
    assert "reused for 6 skies" in caplog.text
    for second, cause in (
        ({"pattern": "noise_*.fits", "columns": ["I", "Q", "U"]}, "has no column I"),
        ("noise_[01].fits", "at least 4"),
        ("cmb_*.fits", "added to itself"),
    ):
        assert cause in refusal("check", survey.config(noise_spectrum="nl.txt", simulations=[patterns[0], second]))
