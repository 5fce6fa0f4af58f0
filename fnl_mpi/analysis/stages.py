"""The stages in order. Every function is collective over the analysis's world."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fnl_mpi.analysis.measure import Measurement, form_teams, inspect_maps, measure
from fnl_mpi.analysis.montecarlo import is_complete, load_normalization, montecarlo, normalize
from fnl_mpi.analysis.setup import Analysis
from fnl_mpi.analysis.sources import Sky
from fnl_mpi.errors import InputError
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.files.maps import write_alm
from fnl_mpi.files.store import write_text

logger = logging.getLogger(__name__)


def run(analysis: Analysis, *, with_report: bool = True) -> list[dict[str, Any]]:
    """Every stage, going on from whatever is already done."""
    analysis.prepare()
    faults = inspect_maps(analysis, [None])
    sets = analysis.realizations, analysis.simulations

    def only_normalization_is_kept() -> bool:
        stored = analysis.folder.normalization()
        return stored is not None and is_complete(analysis, stored) and not any(each.present() for each in sets)

    if not analysis.world.on_root(only_normalization_is_kept):
        montecarlo(analysis)
    normalization = normalize(analysis)
    measurement = measure(analysis, normalization, [None], faults)
    analysis.world.on_root(lambda: analysis.folder.save_results(measurement.results))
    if with_report:
        _write_report(analysis, normalization, measurement)
    return measurement.results


def estimate(analysis: Analysis, skies: Sequence[Sky] = (None,)) -> list[dict[str, Any]]:
    """f_NL of each sky, with the stored normalization."""
    analysis.prepare()
    faults = inspect_maps(analysis, skies)
    results = measure(analysis, load_normalization(analysis), skies, faults).results
    analysis.world.on_root(lambda: analysis.folder.save_results(results))
    return results


def report(analysis: Analysis) -> Path:
    """Measure the config's map again, so that the page cannot be stale, and write the page."""
    analysis.prepare()
    faults = inspect_maps(analysis, [None])
    normalization = load_normalization(analysis)
    return _write_report(analysis, normalization, measure(analysis, normalization, [None], faults))


def write_filtered(analysis: Analysis, path: Path) -> dict[str, Any]:
    """Write the paper's T_lm of the config's map, up to the filter's band limit."""
    if path.is_dir() or any(path.exists() and path.samefile(summary.path) for summary in analysis.inputs.files):
        raise InputError(f"-o {path} is a folder, or one of the inputs. Name another file.")
    analysis.prepare()
    inspect_maps(analysis, [None])
    team, number, _ = form_teams(analysis, 1)
    filtered = analysis.make_filter(team)(analysis.read_maps(None, team)) if number == 0 else None

    def write() -> dict[str, Any]:
        assert filtered is not None
        write_alm(path, analysis.experiment.t_lm(filtered.x))
        error = filtered.errors[-1] if filtered.errors else None
        return {"file": str(path), "lmax": analysis.experiment.lmax, "steps": len(filtered.errors), "error": error}

    return analysis.world.on_root(write)


def _write_report(analysis: Analysis, normalization: Normalization, measurement: Measurement) -> Path:
    path = analysis.output / "report.html"

    def write() -> None:
        from fnl_mpi.report.page import Findings, render

        assert measurement.filtered is not None
        settings = analysis.settings.of_realizations() | {"montecarlo.count": analysis.settings.montecarlo.count}
        findings = Findings(
            measurement.results,
            analysis.experiment,
            analysis.source.maps(analysis.inputs, None),
            measurement.filtered,
            normalization,
            settings,
            analysis.inputs.files,
        )
        write_text(path, render(findings))
        logger.info("The report is in %s", path)

    analysis.world.on_root(write)
    return path
