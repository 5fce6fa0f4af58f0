"""Each command: from its arguments to a result that can be printed as JSON or as a table."""

import json
import shlex
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fnl_mpi.analysis import montecarlo, stages
from fnl_mpi.analysis.check import check
from fnl_mpi.analysis.compare import compare
from fnl_mpi.analysis.demo import INJECTED_FNL, write_demo
from fnl_mpi.analysis.setup import Analysis
from fnl_mpi.analysis.simulate import simulate
from fnl_mpi.analysis.sources import Sky
from fnl_mpi.analysis.status import status
from fnl_mpi.cli import tables
from fnl_mpi.cluster.tasks import find_task
from fnl_mpi.config import load_config
from fnl_mpi.errors import InputError
from fnl_mpi.files.starter import starter_config
from fnl_mpi.parallel import Team
from fnl_mpi.theory.forecast import forecast

Outcome = tuple[Any, Callable[[Any], None]]


def execute(arguments: Namespace, world: Team) -> None:
    """Run the command on all ranks. Rank 0 prints."""
    result, show = _COMMANDS[arguments.command](arguments, world)
    if world.rank != 0:
        return
    if "json" in arguments:
        print(json.dumps(result, indent=2, allow_nan=False))
    else:
        show(result)


def _open(path: Path, world: Team) -> Analysis:
    return Analysis.of(world.on_root(lambda: load_config(path)), world)


def _demo(arguments: Namespace, world: Team) -> Outcome:
    results = stages.run(_open(write_demo(arguments.folder, world), world))
    return [result | {"injected_fnl": INJECTED_FNL} for result in results], tables.demo


def _init(arguments: Namespace, world: Team) -> Outcome:
    return {"config": world.on_root(lambda: starter_config(arguments.map))}, lambda result: print(
        result["config"], end=""
    )


def _prepare(arguments: Namespace, world: Team) -> Outcome:
    analysis = _open(arguments.config, world)
    analysis.prepare()
    terms = {template.name: len(template.weights) for template in analysis.theory.templates}
    summary = {"file": str(analysis.folder.prepared_file), "filter_lmax": analysis.experiment.lmax, "terms": terms}
    return summary, tables.pairs


def _montecarlo(arguments: Namespace, world: Team) -> Outcome:
    task = find_task(arguments.task)
    analysis = _open(arguments.config, world)
    montecarlo.montecarlo(analysis, task)
    sets = analysis.realizations, analysis.simulations
    files = world.on_root(lambda: sum(len(each.present()) for each in sets))
    return {"files": files, "count": sum(each.count for each in sets)}, tables.pairs


def _normalize(arguments: Namespace, world: Team) -> Outcome:
    analysis = _open(arguments.config, world)
    normalization = montecarlo.normalize(analysis, allow_partial=arguments.partial)
    checks = montecarlo.check_normalization(analysis, normalization)
    rows = []
    for shape, self_check in enumerate(checks):
        fisher, error = normalization.response[shape, shape], normalization.response_error[shape, shape]
        row = {"shape": analysis.design.signals[shape].name, "sigma": normalization.sigma(shape)}
        row |= {"fisher": float(fisher), "fisher_error": float(error), "realizations": normalization.count}
        rows.append(row | {"self_check": self_check})
    return rows, tables.normalization


def _estimate(arguments: Namespace, world: Team) -> Outcome:
    analysis = _open(arguments.config, world)
    channels = len(analysis.inputs.channels)
    skies: list[Sky] = []
    for word in arguments.maps:
        skies.append(sky := tuple(map(Path, word.split(",") if channels > 1 else [word])))
        if len(sky) != channels:
            raise InputError(f"{word}: the config has {channels} channels, so join {channels} files with commas.")
    return stages.estimate(analysis, skies or [None]), tables.results


def _simulate(arguments: Namespace, world: Team) -> Outcome:
    options = {name: getattr(arguments, name) for name in ("fnl", "count", "seed", "shape")}
    return simulate(_open(arguments.config, world), arguments.output, **options), tables.simulated


def _forecast(arguments: Namespace, world: Team) -> Outcome:
    options = {name: getattr(arguments, name) for name in ("lmin", "fwhm_arcmin", "noise_uk_arcmin", "fsky")}
    shapes = [name.strip().lower() for name in arguments.shapes.split(",")]
    options |= {"shapes": shapes, "fields": arguments.fields.upper()}
    return world.on_root(lambda: forecast(arguments.lmax, **options)), tables.forecast


def _status(arguments: Namespace, world: Team) -> Outcome:
    state = status(_open(arguments.config, world))
    if state["next"]:
        state["next"] = shlex.join(["fnl-mpi", state["next"], str(arguments.config)])
    return state, tables.status


_COMMANDS: dict[str, Callable[[Namespace, Team], Outcome]] = {
    "demo": _demo,
    "init": _init,
    "check": lambda a, world: (check(_open(a.config, world)), tables.check),
    "run": lambda a, world: (stages.run(_open(a.config, world)), tables.results),
    "prepare": _prepare,
    "montecarlo": _montecarlo,
    "normalize": _normalize,
    "estimate": _estimate,
    "filter": lambda a, world: (stages.write_filtered(_open(a.config, world), a.output), tables.pairs),
    "simulate": _simulate,
    "compare": lambda a, world: (compare(_open(a.config, world)), tables.comparison),
    "forecast": _forecast,
    "status": _status,
    "report": lambda a, world: ({"file": str(stages.report(_open(a.config, world)))}, tables.pairs),
}
