"""Whole realizations: their time and their memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import peak_bytes
from benchmarks.speed.cases import Case
from benchmarks.speed.cubic import timed
from fnl_mpi.commands.montecarlo import montecarlo
from fnl_mpi.parallel import SERIAL
from fnl_mpi.pipeline.cost import Machine, Workload, transform_seconds
from fnl_mpi.pipeline.normalization import normalize
from fnl_mpi.sphere.alm import zeros
from fnl_mpi.sphere.healpix import Healpix


def realization_cost(case: Case) -> dict[str, Any]:
    """One realization with the default settings and no second solve, beside what the cost model predicts."""
    with case.analysis() as analysis:
        analysis.prepare()
        realizer, setup = timed(lambda: analysis.model.make_realizer(SERIAL))
        setup += timed(lambda: realizer.filter.system.curvature(zeros(analysis.model.experiment.nfield, case.lmax)))[1]
        realization, seconds = timed(lambda: realizer.gaussian(1, 0, respond=False))
        analysis.work.realizations.write(0, realization.to_record())
        size, peak = analysis.work.realizations.path(0).stat().st_size, peak_bytes()
    work, unit = (
        Workload.of(analysis.settings, analysis.model.experiment),
        transform_seconds(Healpix(case.nside), case.lmax, 2),
    )
    return {
        "nside": case.nside,
        "lmax": case.lmax,
        "steps": realization.steps,
        "seconds": seconds,
        "cost": seconds / unit,
        "setup": setup / unit,
        "file_bytes": size,
        "peak_bytes": peak,
        "model_steps": work.steps,
        "model_seconds": work.realization_seconds(Machine.measure()),
        "model_peak_bytes": work.memory_bytes(),
    }


def growth(largest: Case, factors: list[int]) -> dict[str, Any]:
    rows = [realization_cost(largest.shrunk(factor)) for factor in factors]
    exponent = np.polyfit(np.log([row["lmax"] for row in rows]), np.log([row["seconds"] for row in rows]), 1)[0]
    return {"exponent": float(exponent), "rows": [{k: v for k, v in row.items() if "peak" not in k} for row in rows]}


def polarization_cost(case: Case) -> dict[str, Any]:
    alone, both = realization_cost(case), realization_cost(replace(case, polarized=True))
    return {"ratio": both["seconds"] / alone["seconds"], "T": alone, "T+E": both}


def peak_memory(case: Case, count: int) -> int:
    """The peak of one rank through prepare, montecarlo and normalize."""
    with case.analysis(montecarlo={"count": count, "fisher_count": 4}) as analysis:
        montecarlo(None, analysis)
        normalize(analysis.model, analysis.work, analysis.world)
    return peak_bytes()


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    """So that no earlier case has raised the peak of the memory, or filled a cache."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
