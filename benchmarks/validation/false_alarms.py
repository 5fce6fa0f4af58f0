"""How often the check of the small-scale power's pattern fails a true model. Small skies make it cheap, and harder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.validation.cases import Case
from benchmarks.validation.recovery import over_skies
from benchmarks.validation.wrong_model import Truth
from fnl_mpi.checks.patterns import pattern_checks
from fnl_mpi.commands.montecarlo import montecarlo
from fnl_mpi.estimator.estimate import Estimator
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.pipeline.normalization import normalize

# Where few modes make up the pattern, as for the equilateral shape at a low lmax, its tails are longest.
_SHAPES = dict.fromkeys(("local", "equilateral", "orthogonal"), 0.0)
THREE_SHAPES = Case(True, 1, nside=32, lmax=64, count=16, injections=[(_SHAPES, 0)])


def false_alarms(case: Case, output: Path, world: Team, runs: int, skies: int) -> dict[str, Any]:
    """Each of the runs has its own seed, and its own skies. The rare chances are counted for each shape."""
    checks = []
    for run in range(runs):
        analysis = case.analysis(output / f"seed_{run}", world, seed=run)
        checks.append(on_true_skies(analysis, range(run * skies, (run + 1) * skies)))
    failed, chances, excesses = np.concatenate(checks).transpose(2, 0, 1)
    return {
        "skies": len(failed),
        "failed": int(failed.any(axis=1).sum()),
        "chance_below_1%": (chances < 0.01).sum(axis=0).tolist(),
        "excess_chance_below_1%": (excesses < 0.01).sum(axis=0).tolist(),
    }


def on_true_skies(analysis: Analysis, skies: Sequence[int]) -> np.ndarray:
    """For each sky and shape: whether it failed, and the two chances."""
    montecarlo(None, analysis)
    model, normalization = analysis.model, normalize(analysis.model, analysis.work, analysis.world)
    sky_filter, estimator = model.make_filter(SERIAL), Estimator(model.design, normalization)

    def check(place: int) -> list[list[float]]:
        x = sky_filter(Truth().maps(model.experiment, skies[place])).x
        statistics = estimator.statistics(x)
        found = pattern_checks(normalization, statistics, x, estimator.results(statistics))
        return [[bool(each["problems"]), each["chance"], each["excess_chance"]] for each in found]

    return over_skies("true skies", len(skies), check, analysis.world)
