"""Coloured noise in the draws, the twins and the filter, against dense matrices built on healpy."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from fnl_mpi.estimator.twin import Twin
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.observation.draws import gaussian_sky, noise_map, stream
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.sphere import alm
from tests import dense
from tests.ground import ground_experiment
from tests.skies import draw_maps, small_experiment


def coloured(experiment, knee=10.0, slope=-3.0):
    ell = np.maximum(np.arange(experiment.lmax + 1), 2)
    colour = 1 + (ell / knee) ** slope * np.array([[1.0], [0.5], [2.0]])[: experiment.nfield]
    return replace(experiment, channels=tuple(replace(each, colour=colour) for each in experiment.channels))


def together(*experiments):
    return Experiment(sum((each.channels for each in experiments), ()), experiments[0].spectrum)


def true_noise(channel, white=dense.noise_matrix):
    """The white covariance, plus the excess from l = 2 with each pixel's rms on both sides."""
    if channel.colour is None:
        return white(channel)
    modes, (field, ell, *_) = dense.real_basis(channel.nfield, channel.lmax)
    columns = dense.synthesis_matrix(modes, channel.pixels.nside, channel.lmax)
    columns *= np.sqrt(np.diag(white(channel)) * 4 * np.pi / channel.pixels.npix)[:, None]
    return white(channel) + columns * (channel.colour[field, ell] - 1) @ columns.T


def even_channel(lmax, noise, knee, polarized):
    """With a knee it is coloured, and white only at its band limit."""
    experiment = small_experiment(4, lmax, uneven=False, polarized=polarized, noise=noise)
    if not knee:
        return experiment
    experiment = coloured(experiment, knee)
    experiment.channels[0].colour[:, -1] = 1
    return experiment


@pytest.mark.parametrize("polarized", [False, True])
@pytest.mark.parametrize(
    "channels",
    [
        [(6, 12.0, 4.0)],
        [(6, 12.0, 4.0), (6, 20.0, None)],
        [(6, 12.0, 4.0), (4, 20.0, 9.0)],
        [(6, 30.0, None), (5, 12.0, 4.0), (4, 20.0, None), (6, 15.0, 2.0)],
        [(6, 12.0, 4.0), (4, 20.0, None)],
    ],
    ids=["alone", "with a white one", "two band limits", "two of each", "beyond the white one"],
)
def test_with_an_even_depth_the_filter_is_the_inverse_covariance(polarized, channels, monkeypatch):
    monkeypatch.setattr("fnl_mpi.filters.excess.WHITE_SHARE", 1 - 1e-6)
    experiment = together(*(even_channel(*each, polarized) for each in channels))
    maps, sky_filter = draw_maps(experiment), make_filter(experiment, tolerance=1e-7)
    monkeypatch.setattr(dense, "noise_matrix", true_noise)
    exact = dense.filtered_sky(experiment, maps)
    assert not sky_filter.optimal
    np.testing.assert_allclose(sky_filter(maps).x, exact, atol=1e-4 * np.abs(exact).max())


@pytest.mark.parametrize("channels", [1, 2])
def test_the_response_is_the_filter_of_a_noiseless_map(channels):
    experiment = together(*[coloured(small_experiment(8, 14, noise=level)) for level in (12.0, 30.0)][:channels])
    sky, sky_filter = (
        gaussian_sky(experiment.spectrum, np.random.default_rng(0)),
        make_filter(experiment, tolerance=1e-6),
    )
    maps = [hp.alm2map(hp.almxfl(sky[0], each.beam[0]), 8)[None] * each.kept for each in experiment.channels]
    expected = sky_filter(maps).x
    np.testing.assert_allclose(sky_filter.response(sky), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("polarized", [False, True])
def test_the_preconditioner_of_several_channels_is_symmetric_and_positive(polarized):
    space, ground = (experiment := ground_experiment(4, 7, joint=True, polarized=polarized, noise=3.0)).channels
    deep = replace(space, weight=space.weight * np.where(np.arange(192) < 24, np.float32(100), np.float32(1)))
    precondition = make_filter(coloured(replace(experiment, channels=(deep, ground)))).precondition
    modes, _ = dense.real_basis(experiment.nfield, 7)
    stacked = [np.concatenate(pair) for mode in modes for pair in ((mode, 0 * mode), (0 * mode, mode))]
    matrix = np.array([[alm.dot(other, image) for other in stacked] for image in map(precondition, stacked)])
    matrix /= np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_drawn_noise_has_the_spectrum_once_the_depth_is_divided_out():
    (channel,), count = coloured(small_experiment(16, 24, masked=False, polarized=True, variance_pol=4.0)).channels, 40
    root = np.sqrt(channel.weight[[0, 1, 3]])
    draws = (noise_map(channel, 0, seed=1, purpose="test", index=index) * root for index in range(count))
    found = np.mean([hp.anafast(maps, lmax=24, iter=0)[:3] for maps in draws], axis=0)
    ratio = (found / channel.colour / hp.nside2pixarea(16))[:, 2:]
    assert np.abs((ratio - 1) * np.sqrt(count * (np.arange(2, 25) + 0.5))).max() < 4.5


@pytest.mark.parametrize("nfield", [1, 2])
def test_the_twin_is_white_and_on_an_even_sky_is_the_filtered_sky(nfield):
    parts = (small_experiment(8, 14, masked=False, uneven=False, polarized=nfield > 1, noise=n) for n in (40.0, 90.0))
    experiment = together(coloured(next(parts)), next(parts))
    twin, whites = Twin(experiment, nfield, 14), []
    for index in range(60):
        sky = gaussian_sky(experiment.spectrum, stream(1, "test", index, "signal"))
        whites.append(twin.white(sky, 1, "test", index))
    power = np.mean([alm.power(white) for white in whites], axis=0)[:, 2:]
    assert np.abs((power - 1) * np.sqrt(60 * (np.arange(2, 15) + 0.5))).max() < 4.5
    x = make_filter(experiment)(draw_maps(experiment)).x
    for ours, theirs in zip(twin.sky(whites[0], stream(1, "test", 0, "twin")), x, strict=False):
        assert hp.alm2cl(ours - theirs).sum() < 1e-3 * hp.alm2cl(theirs).sum()
