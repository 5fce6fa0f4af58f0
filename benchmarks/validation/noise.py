"""python -m benchmarks.validation.noise [STEP ...]: coloured noise, splits, the user's simulations, and lensing."""

import argparse
import json
import shutil
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import RESULTS, save
from benchmarks.validation.noise_lensing import camb_accuracy, lensed_skies
from benchmarks.validation.noise_survey import GIVEN, SPLITS, Survey, write
from fnl_mpi.commands.estimate import estimate
from fnl_mpi.commands.run import run
from fnl_mpi.estimator.ensemble import Ensemble
from fnl_mpi.estimator.normalization import monte_carlo_normalization
from fnl_mpi.estimator.realization import Stream
from fnl_mpi.estimator.realizer import Realizer
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.draws import gaussian_sky, observe
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.pipeline.model import Model
from fnl_mpi.simulation.skies import SkySimulator
from fnl_mpi.theory.cosmology import Cosmology, spectra

FOLDER, INJECTED, SIMULATIONS = RESULTS / "noise", 100.0, 30
Rows = list[dict[str, Any]]


@cache
def _simulator(nside: int) -> SkySimulator:
    return SkySimulator("local", Cosmology(), spectra(Cosmology(), 3 * nside - 1).lensed[:1, :1])


@cache
def _quadratic(nside: int, index: int) -> np.ndarray:
    return _simulator(nside).quadratic(1, index)


def coloured(name: str, nside: int, count: int, skies: int, sets: int) -> dict[str, Any]:
    """The local shape on the same skies, with the noise given exactly, and as each of several sets of splits.

    Each set has a share of the skies and realizations of its own, so that the error of a measured model averages out.
    """
    survey, folder, rng = Survey.of(name, nside), FOLDER / name, np.random.default_rng(1)
    shutil.rmtree(folder, ignore_errors=True)
    null, pairs = [], []
    for index in range(skies):
        values = survey.signal(_simulator(nside).gaussian(1, index)) + survey.noise(rng)
        null.append(write(folder / f"null/{index:04d}.fits", values))
        if index < skies // 5:
            extra = INJECTED * survey.signal(_quadratic(nside, index))
            pairs.append([write(folder / f"injected/{index}_{sign}.fits", values + sign * extra) for sign in (1, -1)])

    def measured(output: str, keys: dict[str, Any], seed: int, share: slice, count: int) -> tuple[Rows, Rows]:
        survey.write(folder, _simulator(nside).gaussian(2, seed), rng)
        run(analysis := survey.analysis(folder, output, keys, count=count, seed=seed), with_report=False)
        return estimate(analysis, null[share]), estimate(analysis, [path for pair in pairs[share] for path in pair])

    given = measured("given", GIVEN, 1, slice(None), 2 * count)
    splits = [measured(f"splits{n}", SPLITS, n + 2, slice(n, None, sets), count) for n in range(sets)]
    model = survey.analysis(folder, "given", GIVEN, count=2 * count, seed=1).model
    return {
        "lmax": survey.lmax,
        "given": _summary([given]),
        "splits": _summary(splits),
        "white": _against_white(model, given[0][0]["sigma"]),
        "simulations": _from_simulations(survey, folder, null, 2 * count, given[0][0]["sigma"]),
    }


def _summary(runs: list[tuple[Rows, Rows]]) -> dict[str, Any]:
    """Each figure with its error, which holds that of the normalizations."""
    null, injected = ([row for each in runs for row in each[part]] for part in (0, 1))
    found: dict[str, Any] = {
        "model_check_failed": [sum(not row["model_check"]["passed"] for row in null), len(null)],
        "failed_tests": sorted({test for row in null for test in row["model_check"]["failed_tests"]}),
        "self_check_failed": [sum(not rows[0]["self_check"]["passed"] for rows, _ in runs), len(runs)],
    }
    of_sigma, of_fisher = (
        np.mean([row[f"{key}_error"] / row[key] for row in null]) / np.sqrt(len(runs)) for key in ("sigma", "fisher")
    )
    for kind in ("", "_hardened"):
        squares = np.array([(row[f"fnl{kind}"] / row[f"sigma{kind}"]) ** 2 for row in null])
        response = np.reshape([row[f"fnl{kind}"] for row in injected], (-1, 2)) @ [1, -1] / (2 * INJECTED)
        found[f"fnl{kind}"] = {
            "sigma": np.mean([row[f"sigma{kind}"] for row in null]),
            "ratio": [np.sqrt(squares.mean()), np.hypot(squares.std() / np.sqrt(4 * squares.sum()), of_sigma)],
            "response": [response.mean(), np.hypot(response.std(ddof=1) / np.sqrt(len(response)), of_fisher)],
        }
    return found


def _from_simulations(survey: Survey, folder: Path, null: list[str], count: int, sigma: float) -> dict[str, Any]:
    """σ from sets of the null skies as `simulations`, over that of the model. All share its realizations, and so F."""
    rows = []
    for number in range(min(8, len(null) // SIMULATIONS)):
        shutil.copytree(folder / "given/realizations", folder / f"own{number}/realizations")
        (own := folder / f"skies{number}").mkdir()
        for path in null[SIMULATIONS * number : SIMULATIONS * (number + 1)]:
            shutil.copy(path, own)
        analysis = survey.analysis(
            folder, f"own{number}", GIVEN | {"simulations": f"{own}/*.fits"}, count=count, seed=1
        )
        rows += run(analysis, with_report=False)
    sigmas = np.array([[row["sigma"], row["self_check"]["null_scatter"]] for row in rows]) / sigma
    return {
        "sets": len(rows),
        "sigma_over_model": sigmas[:, 0].mean(),
        "scatter_of_sigma": sigmas[:, 0].std(ddof=1) / sigmas[:, 0].mean(),
        "scatter_of_plain_scatter": sigmas[:, 1].std(ddof=1) / sigmas[:, 1].mean(),
        "stated_error": np.mean([row["sigma_error"] / row["sigma"] for row in rows]),
    }


def _against_white(model: Model, sigma: float) -> dict[str, float]:
    """The white filter has the true pattern, and the true level where the noise overtakes the signal."""
    experiment, count, seed = model.experiment, model.settings.expected_count, model.settings.montecarlo.seed

    def whitened(channel: Channel) -> Channel:
        level = channel.colour_up_to(model.design.lmax)[0, int(0.8 * model.design.lmax)]
        return replace(channel, colour=None, weight=channel.weight / level)

    def cost(channels: tuple[Channel, ...]) -> float:
        """Of the coloured solve over the white one."""
        sky = gaussian_sky(experiment.spectrum, np.random.default_rng(0))
        maps = observe(sky, channels, seed=seed, purpose="cost", index=0)
        both = (Experiment(each, experiment.spectrum) for each in (channels, tuple(map(whitened, channels))))
        own, white = (_seconds(each, maps) for each in both)
        return own / white

    (channel,) = experiment.channels
    sky_filter = make_filter(replace(experiment, channels=(whitened(channel),)))
    sky_filter.optimal = False
    realizer = Realizer(experiment, sky_filter, model.design)
    made = [realizer.gaussian(seed, index, respond=True) for index in range(count)]
    ensemble = Ensemble(Stream(made.__getitem__, count), model.design, model.twin, model.weight)
    two = tuple(replace(channel, weight=share * channel.weight) for share in (np.float32(0.6), np.float32(0.4)))
    return {
        "sigma_over_coloured": monte_carlo_normalization(ensemble, optimal=False).sigma(0) / sigma,
        "cost_over_white": cost((channel,)),
        "cost_over_white_with_two_channels": cost(two),
    }


def _seconds(experiment: Experiment, maps: list[np.ndarray]) -> float:
    sky_filter, seconds = make_filter(experiment), []
    for _ in range(5):
        start = time.process_time()
        sky_filter(maps)
        seconds.append(time.process_time() - start)
    return min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", default=["planck", "so", "lensing", "camb"])
    for name, default in {"nside": 64, "count": 24, "skies": 300, "sets": 6, "lensing-lmax": 1400}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    sizes = given.nside, given.count, given.skies, given.sets
    steps = {
        "planck": lambda: coloured("planck", *sizes),
        "so": lambda: coloured("so", *sizes),
        "lensing": lambda: lensed_skies(FOLDER / "lensing", given.lensing_lmax),
        "camb": camb_accuracy,
    }
    for name in given.steps:
        print(name, json.dumps(save(FOLDER / "noise.json", name, steps[name]())[name]), flush=True)


if __name__ == "__main__":
    main()
