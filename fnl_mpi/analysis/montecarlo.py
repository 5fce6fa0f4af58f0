"""The Monte Carlo's two stages: make the realizations, then build the normalization from them on rank 0."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from fnl_mpi.analysis.folder import StoredNormalization, file_checksum
from fnl_mpi.analysis.model import fisher_weight
from fnl_mpi.analysis.setup import Analysis
from fnl_mpi.cluster.campaign import run_campaign, survey_together
from fnl_mpi.cluster.tasks import Task
from fnl_mpi.config.settings import MIN_REALIZATIONS
from fnl_mpi.errors import InputError
from fnl_mpi.estimator.normalization import (
    Normalization,
    isotropic_normalization,
    monte_carlo_normalization,
    with_simulations,
)
from fnl_mpi.estimator.realization import Realization, Realizer
from fnl_mpi.estimator.self_check import self_check
from fnl_mpi.files.realizations import RealizationSet
from fnl_mpi.files.store import Record, digest
from fnl_mpi.parallel import Team

logger = logging.getLogger(__name__)


def montecarlo(analysis: Analysis, task: Task | None = None) -> None:
    """Make the realizations that are missing or damaged: all of them, or this task's share."""
    analysis.prepare()
    settings, skies = analysis.settings, analysis.inputs.simulations
    if 0 < len(skies) < MIN_REALIZATIONS:
        raise InputError(f"simulations: {len(skies)} maps match, and a scatter needs at least {MIN_REALIZATIONS}.")
    if not analysis.variant:
        # A stored normalization that cannot be replaced is refused now, and not after the long work.
        analysis.world.on_root(partial(_replaceable, analysis), broadcast=False)

    def gaussian(team: Team) -> Callable[[int], Record]:
        realizer, chosen = make_realizer(analysis, team), settings.montecarlo
        responding = chosen.fisher_count if settings.optimal else chosen.count
        return lambda index: realizer.gaussian(chosen.seed, index, respond=index < responding).to_record()

    def simulated(team: Team) -> Callable[[int], Record]:
        realizer = make_realizer(analysis, team)
        return lambda index: realizer.from_maps(analysis.read_maps(skies[index], team)).to_record()

    for realizations, make_worker in ((analysis.simulations, simulated), (analysis.realizations, gaussian)):
        if realizations.count:
            label, team_size = realizations.folder.name, settings.parallel.ranks_per_team
            run_campaign(realizations, make_worker, analysis.world, task=task, ranks_per_team=team_size, label=label)


def make_realizer(analysis: Analysis, team: Team) -> Realizer:
    return Realizer(analysis.experiment, analysis.make_filter(team), analysis.design)


def normalize(analysis: Analysis, *, allow_partial: bool = False) -> Normalization:
    """Build and store the normalization, unless the stored one is already that of this config."""
    world, sets = analysis.world, (analysis.realizations, analysis.simulations)
    if not any(each.count for each in sets):
        return load_normalization(analysis)
    stored = world.on_root(partial(_replaceable, analysis))
    if stored and world.on_root(partial(is_complete, analysis, stored)):
        return stored.normalization
    done, simulated = (usable(each, world, allow_partial=allow_partial) for each in sets)

    def build() -> Normalization:
        if stored and len(done) < min(stored.normalization.count, sets[0].count):
            logger.warning("Keeping the stored normalization: it has %d realizations", stored.normalization.count)
            return stored.normalization
        normalization = build_normalization(analysis, done, simulated)
        checksums = _simulation_checksums(analysis)
        stored_now = StoredNormalization(normalization, done, [checksums[index] for index in simulated])
        analysis.folder.save_normalization(stored_now, analysis.theory)
        return normalization

    return world.on_root(build)


def build_normalization(analysis: Analysis, done: list[int], simulated: list[int]) -> Normalization:
    """The normalization from these realizations and these of the user's skies. Not collective."""
    settings, weight = analysis.settings, fisher_weight(analysis.experiment, analysis.settings.used)
    if not done:
        normalization = _isotropic(analysis)
    elif settings.optimal and sum(index < settings.montecarlo.fisher_count for index in done) < 2:
        raise InputError(
            f"F needs at least two of the first {settings.montecarlo.fisher_count} realizations, which carry the "
            "second solve. Run `fnl-mpi montecarlo` for longer."
        )
    else:
        stream = partial(_stream, analysis.realizations, done)
        normalization = monte_carlo_normalization(analysis.design, stream, weight, optimal=settings.optimal)
    if simulated:
        normalization = with_simulations(normalization, partial(_stream, analysis.simulations, simulated))
    return normalization


def load_normalization(analysis: Analysis) -> Normalization:
    """The stored normalization, or with no Monte Carlo at all the isotropic one."""
    count, skies = analysis.realizations.count, analysis.simulations.count
    if not count and not skies:
        analysis.prepare()
        return analysis.world.on_root(partial(_isotropic, analysis))
    stored = analysis.world.on_root(analysis.folder.normalization)
    if stored is None or bool(stored.simulations) != bool(skies):
        raise InputError(
            f"{analysis.output} holds no normalization for this config yet. Run `fnl-mpi run`, or `fnl-mpi normalize` "
            "once the realizations are made."
        )
    if not set(stored.simulations) <= set(analysis.world.on_root(partial(_simulation_checksums, analysis))):
        raise InputError(
            f"simulations: {analysis.folder.normalization_file} was made from other simulated maps. "
            "Undo the change, or choose another output folder."
        )
    normalization = stored.normalization
    if normalization.count != count or (skies and len(normalization.null) != skies):
        logger.warning(
            "The stored normalization has %d realizations and %d of your simulations, and the config asks for %d and "
            "%d. Using it as it is; `fnl-mpi run` brings it up to date.",
            *(normalization.count, len(normalization.null) if skies else 0, count, skies),
        )
    return normalization


def is_complete(analysis: Analysis, stored: StoredNormalization) -> bool:
    """Whether a stored normalization has just the realizations and simulated skies that the config asks for."""
    wanted = list(range(analysis.settings.montecarlo.count))
    return stored.realizations == wanted and stored.simulations == _simulation_checksums(analysis)


def is_rough(analysis: Analysis, normalization: Normalization) -> bool:
    return normalization.count == 0 and not analysis.experiment.is_isotropic


def check_normalization(analysis: Analysis, normalization: Normalization) -> list[dict | None]:
    """Each fitted shape's self-check, with a warning for each that fails, and one for a rough normalization."""
    if is_rough(analysis, normalization):
        logger.warning(
            "montecarlo.count = 0, but the sky is cut or the noise is uneven. F is only the isotropic one times the "
            "sky fraction%s. Do not publish this: set a count.",
            "" if normalization.linear else ", and with no linear term f_NL can be off by many σ",
        )
    checks = [self_check(normalization, shape) for shape in range(analysis.design.nfit)]
    for signal, check in zip(analysis.design.signals, checks, strict=False):
        if check and not check["passed"]:
            logger.warning("MONTE CARLO SELF-CHECK FAILED for %s: %s.", signal.name, "; ".join(check["problems"]))
    return checks


def usable(realizations: RealizationSet, world: Team, *, allow_partial: bool = False) -> list[int]:
    """The realizations that are whole. Too few of them are refused."""
    survey = survey_together(realizations, world)
    for index in survey.damaged:
        logger.warning("%s is damaged", realizations.path(index))
    if survey.todo:
        state = (
            f"{realizations.folder} holds {len(survey.done)} of {realizations.count} realizations "
            f"({len(survey.missing)} missing, {len(survey.damaged)} damaged)"
        )
        if len(survey.done) < MIN_REALIZATIONS:
            raise InputError(f"{state}. Run `fnl-mpi montecarlo`: even --partial needs {MIN_REALIZATIONS}.")
        if not allow_partial:
            raise InputError(f"{state}. Run `fnl-mpi montecarlo` to finish them, or give --partial to use these.")
        logger.warning("%s: using those", state)
    return survey.done


def _stream(realizations: RealizationSet, indices: list[int]) -> Iterator[Realization]:
    return (Realization.from_record(realizations.read(index)) for index in indices)


def _isotropic(analysis: Analysis) -> Normalization:
    experiment = analysis.experiment
    return isotropic_normalization(analysis.design, experiment, fisher_weight(experiment, analysis.settings.used))


def _replaceable(analysis: Analysis) -> StoredNormalization | None:
    """The stored normalization, unless a smaller count would replace it and it could not be made again."""
    stored, wanted = analysis.folder.normalization(), analysis.realizations
    behind = set(stored.realizations if stored else ())
    if (count := len(behind)) > wanted.count and not behind <= replace(wanted, count=max(behind) + 1).present():
        raise InputError(
            f"montecarlo.count = {wanted.count}, but {analysis.folder.normalization_file} has {count} realizations "
            f"whose files are gone, and it would be lost. Set count = {count}, or choose another output folder."
        )
    return stored


def _simulation_checksums(analysis: Analysis) -> list[str]:
    return [digest([file_checksum(path) for path in sky]) for sky in analysis.inputs.simulations]
