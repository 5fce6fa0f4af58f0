"""The hardened estimate and both checks, on Planck's scan pattern and mask with its depth shrunk to lmax 125."""

import re
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.common import analysis_of
from benchmarks.speed.cases import PLANCK_COMMON_MASK
from benchmarks.validation.cases import Case
from benchmarks.validation.false_alarms import THREE_SHAPES, false_alarms, on_true_skies
from benchmarks.validation.wrong_model import PATCH, PATCH_DEGREES, Truth, measured, moves
from fnl_mpi.checks.self_check import self_check
from fnl_mpi.commands.montecarlo import montecarlo
from fnl_mpi.estimator.ensemble import Ensemble
from fnl_mpi.estimator.normalization import monte_carlo_normalization
from fnl_mpi.estimator.realization import Realization, Stream
from fnl_mpi.parallel import SERIAL
from fnl_mpi.pipeline.normalization import normalize

SKIES, COUNT = 4, 24


@pytest.fixture(scope="module")
def planck(shared_data, tmp_path_factory):
    tables = {"estimator": {"lmax": 125, "lmax_steps": [100]}, "filter": {"lmax": 125}, "montecarlo": {"count": COUNT}}
    analysis = analysis_of(PLANCK_COMMON_MASK.shrunk(16).channel(), tmp_path_factory.mktemp("planck"), SERIAL, **tables)
    montecarlo(None, analysis)
    return analysis


def rows_of(analysis, **truth):
    return measured(analysis, Truth(**truth), analysis.model.experiment, SKIES)


@pytest.fixture(scope="module")
def true(planck):
    return rows_of(planck)


def test_a_true_model_passes_both_checks(true):
    assert all(row["model_check"]["passed"] and row["self_check"]["passed"] for row in true)


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({"unevenness": 0.0}, "less uneven than stated"),
        ({"unevenness": 2.0}, "more uneven than stated"),
        ({"signal": 1.3}, "more power than stated"),
    ],
)
def test_a_wrong_model_moves_the_plain_estimate_alone_and_is_named(planck, true, truth, words):
    rows = rows_of(planck, **truth)
    found = moves(rows, true)
    # The hardened estimate still scales with the sky's amplitude, and has other noise.
    assert found["plain"] > max(0.5, 2 * found["hardened"])
    worst = max(rows, key=lambda row: abs(row["model_check"]["patterns"]["move_sigma"]))
    assert any(words in each and "use fnl_hardened" in each for each in worst["model_check"]["problems"])
    cut = moves(*([row | row["by_lmax"][0] for row in each] for each in (rows, true)))
    assert cut["hardened"] < cut["plain"]


def test_the_fit_takes_up_a_dipole(planck, true):
    beta = 0.01
    for row, before in zip(rows_of(planck, doppler=beta), true, strict=True):
        now, then = (
            {a["pattern"]: a["amplitude"] for a in r["model_check"]["patterns"]["amplitudes"]} for r in (row, before)
        )
        # The power goes as 2β of the signal's share of it.
        assert 0.5 < (now["dipole z"] - then["dipole z"]) / (2 * beta * 0.746) < 1.3


def test_a_patch_that_no_pattern_fits_shows_as_an_understated_sigma(planck):
    for row in rows_of(planck, patch=8.0):
        assert row["model_check"]["patterns"]["sigma_understated"] > 1.2
        problem = row["model_check"]["problems"][-1]
        assert "σ is understated" in problem
        place = np.array(re.search(r"longitude (\d+)°, latitude (-?\d+)°", problem).groups(), float)
        assert hp.ang2vec(*place, lonlat=True) @ PATCH > np.cos(np.radians(PATCH_DEGREES))


def test_the_self_check_catches_a_linear_term_that_is_two_percent_off(planck):
    sound = normalize(planck.model, planck.work, SERIAL)
    (problem,) = self_check(replace(sound, linear=[1.02 * each for each in sound.linear]), 0)["problems"]
    assert "the linear term is off by +" in problem


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_self_check_catches_an_f_that_is_ten_percent_off(planck, factor):
    def read(index):
        one = Realization.from_record(planck.work.realizations.read(index))
        return replace(one, responses=[factor * each for each in one.responses])

    model = planck.model
    ensemble = Ensemble(Stream(read, COUNT), model.design, model.twin, model.weight)
    (problem,) = self_check(monte_carlo_normalization(ensemble, optimal=True), 0)["problems"]
    assert "F is off by" in problem


def test_true_skies_fail_no_more_often_than_one_in_a_thousand(tmp_path):
    """So few skies test the rate itself only roughly. The tails of the two chances at 1% test what sets it."""
    found = false_alarms(Case(True, 1, nside=16, lmax=32, count=16), tmp_path, SERIAL, 2, 150)
    assert found["failed"] <= binom.isf(1e-3, found["skies"], 1e-3)
    assert max(found["chance_below_1%"] + found["excess_chance_below_1%"]) <= binom.isf(1e-3, found["skies"], 0.01)


def test_a_chance_spot_of_large_scale_power_is_no_fault_of_the_model(tmp_path):
    """Were its pattern Gaussian, each of these true skies would be rarer than 1 in 10,000 for the equilateral shape."""
    failed, _, excess_chance = on_true_skies(THREE_SHAPES.analysis(tmp_path, SERIAL, seed=3), [931, 957, 975, 983]).T
    assert not failed.any()
    assert excess_chance[1].max() < 0.1
