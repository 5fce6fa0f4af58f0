"""Coloured noise and splits in memory give what their files give."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from pixell import enmap

from fnl_mpi import InputError, ObservedMap, analyse, analyse_maps
from fnl_mpi.api import _array_source
from fnl_mpi.config import load_config
from fnl_mpi.inputs.read import read_inputs
from fnl_mpi.observation.noise_model import noise_spectrum
from tests.noisy import Survey


def observed(survey, **keys):
    def read(name):
        return hp.read_map(survey.folder / name, None)

    keys["splits"] = [read(name) for name in keys.get("splits", ())]
    return ObservedMap(read("map.fits"), beam=survey.fwhm, mask=survey.mask, pixel_window=False, **keys)


@pytest.mark.parametrize("kind", ["spectrum", "spectrum and hits", "splits", "splits and hits"])
def test_the_noise_model_is_that_of_the_files(tmp_path, kind):
    survey = Survey(tmp_path, polarized=True)
    splits = survey.write_splits()
    keys = {"splits": (splits, splits)} if "splits" in kind else {"noise_spectrum": ("nl.txt", survey.spectrum)}
    keys |= {"hits": ("hits.fits", 1 / survey.variance)} if "hits" in kind else {}
    (expected,) = read_inputs(load_config(survey.config(**{key: pair[0] for key, pair in keys.items()}))).channels
    (found,) = _array_source(observed(survey, **{key: pair[1] for key, pair in keys.items()}), 32, {}).channels
    np.testing.assert_allclose(found.weight, expected.weight, rtol=1e-3)
    np.testing.assert_allclose(found.colour, expected.colour, rtol=1e-3)


def test_splits_give_the_result_of_their_files_and_stored_work_knows_them(tmp_path):
    survey = Survey(tmp_path, 8, knee=10.0)
    splits, tables = survey.write_splits(), {"estimator": {"lmax_steps": []}, "montecarlo": {"count": 4}}
    (expected,) = analyse(survey.config(splits=splits, montecarlo={"count": 4}))
    (found,) = analyse_maps(observed(survey, splits=splits), lmax=16, output=tmp_path / "arrays", **tables)
    for key in ("fnl", "fnl_hardened", "sigma", "sigma_hardened"):
        assert found[key] == pytest.approx(expected[key], abs=0.01 * expected["sigma"])
    with pytest.raises(InputError, match="noise from splits"):
        analyse_maps(observed(survey, splits=survey.write_splits()), lmax=16, output=tmp_path / "arrays", **tables)


@pytest.mark.parametrize("with_hits", [False, True])
def test_car_splits_are_brought_down_and_give_the_level_and_depth(with_hits):
    rng, geometry = np.random.default_rng(0), enmap.band_geometry(np.radians([-63, 23]), res=np.radians(0.5))
    dec, ra = enmap.posmap(*geometry)
    depth, level = 1 + 0.6 * np.sin(ra), 0.01
    ivar = depth * np.cos(dec) * np.radians(0.5) ** 2 / level
    splits = [2 * rng.standard_normal(ivar.shape) / np.sqrt(ivar) + 50 * np.sin(3 * dec) for _ in range(4)]
    given = ObservedMap(sum(splits) / 4, beam=100, splits=splits, downgrade=2, hits=ivar if with_hits else None)
    (channel,) = _array_source(given, 90, {}).channels
    modes = 3 * (170**2 - 40**2) * 0.64 / 2
    assert abs(noise_spectrum(channel, 0)[40:170].mean() / level / np.mean(1 / depth) - 1) < 4 * np.sqrt(2 / modes)
    x, y, _ = channel.pixels.directions(np.arange(channel.pixels.npix))[channel.kept[0]].T
    # Each value of the depth averages about 150 independent squares.
    assert np.log(channel.depth(0)[channel.kept[0]] / (1 + 0.6 * y / np.hypot(x, y))).std() < np.sqrt(2 / 150)


def test_a_spectrum_may_be_a_quantity_per_solid_angle():
    given = ObservedMap(np.ones(3072), beam=60, noise_spectrum=np.full(48, 30.0**2) * (u.uK * u.arcmin) ** 2)
    assert noise_spectrum(_array_source(given, 32, {}).channels[0], 0)[10] == pytest.approx(np.radians(0.5) ** 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "states no noise"),
        ({"variance": 1, "beam": None}, "states no beam"),
        ({"variance": 1, "hits": np.ones(3072)}, "one of them"),
        ({"noise_spectrum": np.arange(48.0) - 5}, "not positive at l = 2"),
        ({"noise_spectrum": np.ones(20)}, "ends at l = 19"),
        ({"noise_spectrum": np.ones((48, 2))}, "rows for TT"),
        ({"noise_spectrum": np.ones(48), "hits": -np.ones(3072)}, "none negative"),
        ({"splits": [np.ones(3072)]}, "two or more"),
        ({"splits": [np.ones(3072)] * 2}, "same map"),
        ({"splits": [np.ones(768)] * 2}, "splits.0. must be"),
    ],
)
def test_bad_noise_is_named(keys, message):
    sky = 50 * np.random.default_rng(0).standard_normal(3072)
    with pytest.raises(InputError, match=message):
        analyse_maps(ObservedMap(sky, **{"beam": 400} | keys), lmax=32)
