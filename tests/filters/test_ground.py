"""CAR channels, rotated ones, and those that leave modes out."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from scipy.linalg import block_diag

from fnl_mpi.filters.base import DEFAULT_TOLERANCE
from fnl_mpi.filters.convergence import ErrorNorm
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.inputs.footprint import Footprint
from fnl_mpi.observation.draws import gaussian_sky
from fnl_mpi.observation.stripes import without_stripes
from fnl_mpi.observation.view import View
from fnl_mpi.sphere import alm
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.rotation import angles_of
from tests.dense import noise_matrix, real_basis, synthesis_matrix
from tests.ground import ground_experiment
from tests.skies import draw_maps


def relative(a, b):
    return np.sqrt(alm.dot(a - b, a - b) / alm.dot(b, b))


@pytest.mark.parametrize("polarized", [False, True])
def test_a_band_with_a_galactic_map_is_filtered_as_dense_matrices_do(polarized):
    shape, wcs = enmap.band_geometry(np.radians([-60, 30]), res=np.radians(15))
    pixels = Footprint.of(wcs.to_header(), shape, "").pixels
    experiment = ground_experiment(4, 7, joint=True, polarized=polarized, pixels=pixels, window=False)
    modes, (field, ell, index, imaginary) = real_basis(experiment.nfield, 7)
    x, y, z = pixels.directions(np.arange(pixels.npix)).T
    rows, columns = np.rint(enmap.sky2pix(shape, wcs, [np.arcsin(z), np.arctan2(y, x)])).astype(int)
    images = (curvedsky.alm2map(mode, enmap.zeros((len(mode), *shape), wcs)) for mode in modes)
    to_galactic = hp.Rotator(coord="CG").rotate_alm
    syntheses = [
        synthesis_matrix(np.array([[to_galactic(row) for row in mode] for mode in modes]), 4, 7),
        np.array([np.asarray(image)[:, rows, columns % shape[1]].ravel() for image in images]).T,
    ]
    maps, responses, noises, data = draw_maps(experiment), [], [], []
    for channel, synthesis, values in zip(experiment.channels, syntheses, maps, strict=True):
        kept, dipoles = channel.kept.ravel(), np.zeros((4, *values.shape))
        dipoles[:, 0] = [np.ones(values.shape[1]), *channel.pixels.directions(np.arange(values.shape[1])).T]
        clean = np.linalg.svd(dipoles.reshape(4, -1)[:, kept])[2][4:]
        responses.append(clean @ (synthesis * channel.beam[field, ell])[kept])
        noises.append(clean @ noise_matrix(channel)[np.ix_(kept, kept)] @ clean.T)
        data.append(clean @ values.ravel()[kept])
    same_mode, response = (index[:, None] == index) & (imaginary[:, None] == imaginary), np.vstack(responses)
    covariance = response @ (experiment.spectrum[field[:, None], field, ell[:, None]] * same_mode) @ response.T
    exact = np.tensordot(response.T @ np.linalg.solve(covariance + block_diag(*noises), np.concatenate(data)), modes, 1)
    found = make_filter(experiment, tolerance=1e-7)(maps).x
    for ours, theirs in zip(found, exact, strict=True):
        assert relative(ours[None], theirs[None]) < 1e-4
    sky = np.tensordot(amplitudes := np.random.default_rng(0).standard_normal(len(modes)), modes, 1)
    expected = syntheses[0] @ (amplitudes * experiment.channels[0].beam[field, ell])
    np.testing.assert_allclose(experiment.channels[0].signal(sky).ravel(), expected, atol=1e-4)


def test_outside_its_range_a_channel_adds_nothing():
    experiment = ground_experiment(joint=True, lmin=6)
    space, ground = experiment.channels
    experiment = replace(experiment, channels=(space, replace(ground, view=replace(ground.view, lmax=12))))
    maps, sky_filter = draw_maps(experiment), make_filter(experiment, tolerance=1e-6)
    alone = make_filter(replace(experiment, channels=(space,)), tolerance=1e-6)(maps[:1]).x
    differs = alm.power(sky_filter(maps).x - alone)[0] > 1e-10 * alm.power(alone)[0]
    assert np.flatnonzero(differs).tolist() == list(range(6, 13))
    assert not sky_filter.optimal


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("view", [{"lmin": 5}, {"lmin": 5, "stripes": (2, 0.5)}])
def test_the_response_is_the_filtered_noiseless_sky(joint, view):
    experiment = ground_experiment(joint=joint, polarized=True, window="stripes" in view, **view)
    sky, sky_filter = (
        gaussian_sky(experiment.spectrum, np.random.default_rng(0)),
        make_filter(experiment, tolerance=1e-5),
    )
    sky[2] = 0
    x = sky_filter([channel.signal(sky) for channel in experiment.channels]).x
    assert relative(sky_filter.response(sky[:2]), x[:2]) < 1e-3


def test_the_atmosphere_saves_steps_even_where_only_the_ground_sees():
    """It lowers the signal-to-noise ratio. With no octaves for a sky that the excess undoes, it would add steps."""
    white = ground_experiment(16, 40, joint=True, noise=2.0, space_noise=12.0)
    space, ground = white.channels
    colour = 1 + (np.maximum(np.arange(41), 2)[None] / 80) ** -3.5
    coloured = replace(white, channels=(space, replace(ground, colour=colour)))
    steps = [len(make_filter(each)(draw_maps(each)).errors) for each in (white, coloured)]
    assert steps[1] < 0.75 * steps[0]


def test_a_looser_tolerance_saves_steps_and_keeps_the_product_with_the_response():
    experiment = ground_experiment(joint=True, lmin=5, stripes=(2, 0.5))
    sky_filter, errors = make_filter(experiment), []
    for sky in (gaussian_sky(experiment.spectrum, np.random.default_rng(seed)) for seed in range(8)):
        rough, fine = (alm.dot(sky, sky_filter.response(sky, tolerance=each)) for each in (0.02, None))
        errors.append(rough / fine - 1)
    assert 0 < np.sqrt(np.mean(np.square(errors))) < 1e-3
    maps = draw_maps(experiment)
    assert len(sky_filter(maps, tolerance=0.02).errors) < len(sky_filter(maps).errors)


@pytest.mark.parametrize("polarized", [False, True])
def test_the_tolerance_holds_in_each_range_of_l(polarized):
    experiment = ground_experiment(16, 40, joint=True, polarized=polarized, lmin=30)
    maps = draw_maps(experiment)
    found, truth = (make_filter(experiment, tolerance=each)(maps).x for each in (None, 1e-5))
    for norm in (ErrorNorm(experiment), ErrorNorm(experiment, lmin=30)):
        assert norm.relative(found - truth, truth) < 2 * DEFAULT_TOLERANCE


def test_a_solve_does_not_wait_for_large_scales_that_it_does_not_give():
    experiment = ground_experiment(16, 40, joint=True, polarized=True, lmin=30)
    space, ground = experiment.channels
    whole = replace(experiment, channels=(space, replace(ground, view=View(doubted_below=30))))
    maps = draw_maps(experiment)
    parts = make_filter(replace(experiment, channels=(space,)))(maps[:1]), make_filter(whole)(maps)
    assert len(make_filter(experiment)(maps).errors) < sum(len(part.errors) for part in parts)


def test_pick_up_does_not_reach_the_filtered_sky():
    experiment = ground_experiment(joint=True, stripes=(3, 0))
    pixels, maps, sky_filter = experiment.channels[1].pixels, draw_maps(experiment), make_filter(experiment)
    phi = angles_of(pixels.directions(np.arange(pixels.npix)))[:, 1]
    pick_up = 300 * np.repeat(np.random.default_rng(0).standard_normal(pixels.nrings), pixels.nphi) * np.cos(phi + 1)
    assert relative(sky_filter([maps[0], maps[1] + pick_up]).x, sky_filter(maps).x) < 0.01


def test_stripes_go_and_other_modes_stay():
    pixels, rng = Car.band(180, -60, 20), np.random.default_rng(0)
    theta, phi = angles_of(pixels.directions(np.arange(pixels.npix))).T
    rows, columns = np.repeat(rng.standard_normal(80), 360), np.tile(rng.standard_normal(360), 80)
    kept = (rng.random(pixels.npix) > 0.02) & (np.abs(phi - theta - 1) > 0.1)
    maps = np.array([rows * np.cos(7 * phi + 1), columns * np.cos(4.5 * theta + 1), np.cos(30 * phi + 60 * theta)])
    left = without_stripes(maps, np.array([kept] * 3), pixels, (9, 5)).std(axis=1) / (maps * kept).std(axis=1)
    assert left[0] < 0.01
    assert left[1] < 0.03
    assert left[2] > 0.95
