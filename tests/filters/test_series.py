"""The series and the baselines against the paper's own formulas, written with healpy."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from fnl_mpi.errors import ConvergenceError
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.filters.series import Series, TruncatedSeries
from fnl_mpi.filters.system import System
from tests.skies import draw_maps, small_experiment

NSIDE, LMAX = 32, 16
PIXEL = 4 * np.pi / (12 * NSIDE**2)


def analysis(values):
    """(4π/N_pix) Σ_i Y*_lm δT_i, from l = 2."""
    return hp.almxfl(hp.map2alm(values, lmax=LMAX, iter=0), np.arange(LMAX + 1) >= 2)


def total_power(experiment, variance):
    return experiment.spectrum[0, 0] * experiment.beams[0, 0] ** 2 + variance * PIXEL


def mildly_uneven(contrast):
    even = small_experiment(NSIDE, LMAX, masked=False, uneven=False, noise=150.0)
    pattern = np.cos(3 * hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[1])
    weight = (even.channels[0].weight * (1 + contrast * pattern)).astype(np.float32)
    return replace(even, channels=(replace(even.channels[0], weight=weight),))


def series_t_lm(experiment, maps, order):
    return experiment.t_lm(TruncatedSeries(System(experiment, marginalize_dipole=False), order)(maps).x)[0]


def test_order_zero_is_n_b_lm():
    experiment = small_experiment(NSIDE, LMAX)
    maps, weight = draw_maps(experiment), experiment.channels[0].weight[0].astype(float)
    expected = analysis(maps[0][0] * weight) / weight[weight > 0].mean()
    np.testing.assert_allclose(series_t_lm(experiment, maps, 0), expected, atol=1e-9)


def test_the_first_order_is_the_papers_closed_form():
    """The closed form drops terms of second order in the contrast, and takes the map to be band-limited."""
    contrast = 0.03
    experiment = mildly_uneven(contrast)
    weight = experiment.channels[0].weight[0].astype(float)
    a_lm = analysis(draw_maps(experiment)[0][0])
    noise_share = PIXEL / weight.mean() / total_power(experiment, 1 / weight.mean())
    correction = analysis((weight / weight.mean() - 1) * hp.alm2map(hp.almxfl(a_lm, noise_share), NSIDE))
    found = series_t_lm(experiment, [hp.alm2map(a_lm, NSIDE)[None]], 1)
    assert np.linalg.norm(found - a_lm - correction) < contrast**2 * np.linalg.norm(a_lm)
    assert np.linalg.norm(found - a_lm - correction) < 0.2 * np.linalg.norm(correction)


def test_each_order_gains_a_factor_of_the_contrast():
    experiment = mildly_uneven(0.3)
    maps = draw_maps(experiment)
    truth = make_filter(experiment, tolerance=1e-11)(maps).x
    errors = [np.linalg.norm(make_filter(experiment, method="series", order=k)(maps).x - truth) for k in range(5)]
    assert np.all(np.diff(np.log(errors)) < np.log(0.3))


def test_the_papers_sigma_is_kept_where_it_converges_and_replaced_aloud_where_not(caplog):
    assert Series(System(mildly_uneven(0.5))).weight_ratio == 1
    assert not caplog.text
    assert Series(System(small_experiment(NSIDE, LMAX, masked=False))).weight_ratio > 1
    assert "would diverge" in caplog.text


def test_a_fixed_order_at_which_the_series_diverges_gives_no_number():
    with pytest.raises(ConvergenceError, match=r"diverges.*order 10"):
        make_filter(small_experiment(NSIDE, LMAX, masked=False), method="series", order=10)


def test_a_series_that_stalls_in_a_mask_gives_no_number():
    experiment = small_experiment(noise=0.1)
    with pytest.raises(ConvergenceError, match='method = "optimal"'):
        make_filter(experiment, method="series")(draw_maps(experiment))


@pytest.mark.parametrize("method", ["ksw", "wmap5"])
def test_the_baselines_are_the_weighted_a_lm_over_the_total_power(method):
    experiment = small_experiment(NSIDE, LMAX, noise=60.0)
    maps, kept, beam = draw_maps(experiment), experiment.channels[0].kept[0], experiment.beams[0, 0]
    variance = 1 / experiment.channels[0].weight[0, kept].astype(float)
    weight = kept.astype(float)
    if method == "wmap5":
        inverse = 1 / ((2 * np.arange(LMAX + 1) + 1) @ total_power(experiment, 0) / (4 * np.pi) + variance)
        weight[kept] = inverse / np.mean(inverse**3) ** (1 / 3)
    dipoles = np.column_stack([np.ones(len(kept)), *hp.pix2vec(NSIDE, np.arange(len(kept)))])
    fit = np.linalg.lstsq(dipoles * np.sqrt(weight)[:, None], maps[0][0] * np.sqrt(weight))[0]
    expected = hp.almxfl(
        analysis(weight * (maps[0][0] - dipoles @ fit)), beam / total_power(experiment, variance.mean())
    )
    np.testing.assert_allclose(
        make_filter(experiment, method=method)(maps).x[0], expected, atol=1e-6 * abs(expected).max()
    )
