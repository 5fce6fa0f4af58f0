"""From maps to their f_NL, given the normalization."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnl_mpi.checks.patterns import MOVED, pattern_checks
from fnl_mpi.cluster.campaign import form_teams
from fnl_mpi.estimator.estimate import Estimator, Statistics
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.estimator.scan import with_scans
from fnl_mpi.filters.base import Filtered
from fnl_mpi.parallel import Team
from fnl_mpi.pipeline.data import Data, Sky
from fnl_mpi.pipeline.inspection import Faults, Measured, judge
from fnl_mpi.pipeline.model import Model
from fnl_mpi.pipeline.normalization import check_normalization, is_rough
from fnl_mpi.progress import progress
from fnl_mpi.store.records import FORMAT_VERSION
from fnl_mpi.version import versions

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Measurement:
    """One object for each map and shape, on every rank. Rank 0 also has the first sky's x and statistics."""

    results: list[dict[str, Any]]
    first: tuple[Filtered, Statistics] | None


def measure(
    model: Model,
    normalization: Normalization,
    data: Data,
    skies: Sequence[Sky],
    faults: Sequence[Faults],
    world: Team,
) -> Measurement:
    """Teams take different maps. `faults` are those that `inspect_maps` found."""
    team, number, teams = form_teams(world, len(skies), model.settings.parallel.ranks_per_team)
    mine = range(number, len(skies), teams)
    self_checks = check_normalization(model, normalization)
    first, found = None, {}
    logger.info("Filtering and measuring %s", "the map" if len(skies) == 1 else f"{len(skies)} maps")
    if mine:
        sky_filter, estimator = model.make_filter(team), Estimator(model.design, normalization, team)
        if normalization.hardening and normalization.hardening.noise:
            differences = (data.difference(number, team) for number in range(model.settings.differences))
            estimator.take_differences(sky_filter(maps).x for maps in differences)

        def significance(x: np.ndarray) -> np.ndarray:
            return _significance(estimator.results(estimator.statistics(x)))

        with progress("maps", len(mine) if len(mine) > 1 else 0) as advance:
            for index in mine:
                maps = data.maps(skies[index], team)
                filtered = sky_filter(maps)
                statistics = estimator.statistics(filtered.x)
                rows = estimator.results(statistics)
                first = first or (filtered, statistics)
                sky = Measured(maps, filtered.x, _significance(rows), lambda other: significance(sky_filter(other).x))
                check = judge(model, normalization, sky, faults[index], team)
                patterns = pattern_checks(normalization, statistics, filtered.x, rows)
                label = {"map": data.name(skies[index])}
                shared = _shared(model, normalization, filtered) | {"map_sha256": data.checksum(skies[index], team)}
                found[index] = _results(model, [label | row | shared for row in rows], check, patterns, self_checks)
                advance()
    for part in world.gather(found if team.rank == 0 else {}):
        found |= part
    for index in range(len(skies)):
        result = found[index][0]
        for problem in result["model_check"]["problems"]:
            logger.warning("MODEL CHECK FAILED for %s, so do not trust its f_NL: %s", result["map"], problem)
    return Measurement([result for index in range(len(skies)) for result in found[index]], first)


def _significance(rows: list[dict]) -> np.ndarray:
    return np.array([row["fnl"] / row["sigma"] for row in rows])


def _shared(model: Model, normalization: Normalization, filtered: Filtered) -> dict[str, Any]:
    return {
        "fields": model.settings.estimator.fields,
        "lmax": model.design.lmax,
        "filter": model.settings.filter.method,
        "filter_lmax": model.experiment.lmax,
        "filter_steps": len(filtered.errors),
        "realizations": normalization.count,
        "approximate": is_rough(model, normalization),
        "sigma_from": normalization.variance_source,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
    }


def _results(
    model: Model, rows: list[dict], check: dict[str, Any], patterns: list[dict | None], self_checks: list[dict | None]
) -> list[dict[str, Any]]:
    """The model check is the map's, so it fails for every shape if the patterns harm any. The worst speaks for all."""
    worst = max((each for each in patterns if each and each["problems"]), key=lambda each: each["harm"], default=None)
    problems = check["problems"]
    if worst:
        # A fault that is not in the noise or the spectrum shows in the patterns too, but hardening is not its cure.
        # A noisy patch has outlying pixels, and there it is still worth saying how far σ is off.
        if (others := set(check["failed_tests"]) - {"power", "noise"}) <= {"outliers", "bright"}:
            pairs = zip(worst["kinds"], worst["problems"], strict=True)
            problems = problems + [text for kind, text in pairs if not (others and kind == MOVED)]
        check = check | {"failed_tests": [*check["failed_tests"], "patterns"]}
    for row, template, found, self_check in zip(rows, model.design.signals, patterns, self_checks, strict=False):
        row |= {"model_check": check | {"passed": not problems, "problems": problems, "patterns": found}}
        row |= {"self_check": self_check}
        if template.correlation is not None:
            row |= {"terms": len(template.weights), "template_correlation": template.correlation}
    return with_scans(rows)
