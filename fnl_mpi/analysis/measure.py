"""From maps to their f_NL, given the normalization."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fnl_mpi.analysis.montecarlo import check_normalization, is_rough
from fnl_mpi.analysis.setup import Analysis
from fnl_mpi.analysis.sources import Sky
from fnl_mpi.cluster.campaign import default_team_size
from fnl_mpi.estimator.cubic import Cubic
from fnl_mpi.estimator.estimate import amplitudes, linear_terms
from fnl_mpi.estimator.map_check import map_fault
from fnl_mpi.estimator.model_check import model_check
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.filters.base import Filtered
from fnl_mpi.parallel import Teams
from fnl_mpi.progress import progress
from fnl_mpi.sphere import alm as harmonics

logger = logging.getLogger(__name__)

RESULTS_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Measurement:
    """One object for each map and shape, on every rank. Rank 0 also has the first filtered sky."""

    results: list[dict[str, Any]]
    filtered: Filtered | None


def inspect_maps(analysis: Analysis, skies: Sequence[Sky]) -> list[str | None]:
    """Read every map once, so that a bad file is refused and a gross fault is named before any long work."""
    experiment = analysis.experiment

    def inspect(sky: Sky) -> str | None:
        fault = map_fault(analysis.source.maps(analysis.inputs, sky), experiment)
        if fault:
            logger.warning("%s has %s", analysis.source.name(sky), fault)
        return fault

    return analysis.world.on_root(lambda: [inspect(sky) for sky in skies])


def form_teams(analysis: Analysis, work: int) -> Teams:
    world = analysis.world
    return world.split(analysis.settings.parallel.ranks_per_team or default_team_size(world.size, work))


def measure(
    analysis: Analysis, normalization: Normalization, skies: Sequence[Sky], faults: Sequence[str | None]
) -> Measurement:
    """Teams take different maps. `faults` are those that `inspect_maps` found."""
    team, number, teams = form_teams(analysis, len(skies))
    mine = range(number, len(skies), teams)
    self_checks = check_normalization(analysis, normalization)
    first, found = None, {}
    logger.info("Filtering and measuring %s", "the map" if len(skies) == 1 else f"{len(skies)} maps")
    if mine:
        sky_filter, cubic = analysis.make_filter(team), Cubic(analysis.design.statistics, team)
        with progress("maps", len(mine) if len(mine) > 1 else 0) as advance:
            for index in mine:
                filtered = sky_filter(analysis.read_maps(skies[index], team))
                first = first or filtered
                describe = partial(_results, analysis, normalization, filtered, self_checks)
                found[index] = describe(cubic.values(filtered.x), analysis.source.name(skies[index]), faults[index])
                advance()
    for part in analysis.world.gather(found if team.rank == 0 else {}):
        found |= part
    for index in range(len(skies)):
        result = found[index][0]
        for problem in result["model_check"]["problems"]:
            logger.warning("MODEL CHECK FAILED for %s, so do not trust its f_NL: %s", result["map"], problem)
    return Measurement([result for index in range(len(skies)) for result in found[index]], first)


def _results(
    analysis: Analysis,
    normalization: Normalization,
    filtered: Filtered,
    self_checks: list[dict | None],
    cubic: np.ndarray,
    name: str,
    fault: str | None,
) -> list[dict[str, Any]]:
    x = harmonics.resize(filtered.x, analysis.design.lmax)
    shared = {
        "fields": analysis.settings.estimator.fields,
        "lmax": analysis.design.lmax,
        "filter": analysis.settings.filter.method,
        "filter_lmax": analysis.experiment.lmax,
        "filter_steps": len(filtered.errors),
        "realizations": normalization.count,
        "approximate": is_rough(analysis, normalization),
        "sigma_from": normalization.variance_source,
        "model_check": model_check(
            harmonics.power(x), normalization, analysis.experiment, analysis.settings.used, fault
        ),
        "format_version": RESULTS_FORMAT_VERSION,
    }
    rows = amplitudes(cubic, linear_terms(x, normalization), analysis.design, normalization)
    return [{"map": name} | row | shared | {"self_check": check} for row, check in zip(rows, self_checks, strict=True)]
