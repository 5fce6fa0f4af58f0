"""The Python entry points."""

import dataclasses
import tempfile
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fnl_mpi.cluster.guard import FLUSH_SECONDS, GRACE_SECONDS
from fnl_mpi.cluster.world import world_of
from fnl_mpi.commands.run import run
from fnl_mpi.config import Config, EstimatorSettings, FilterSettings, load_config, parse_config
from fnl_mpi.config.paths import expand_path
from fnl_mpi.errors import FnlError, InputError
from fnl_mpi.inputs.array_noise import ArrayNoise
from fnl_mpi.inputs.arrays import make_channel, masked_maps, place_of
from fnl_mpi.inputs.rules.channels import sky_frame
from fnl_mpi.inputs.rules.survey import check_lmax, check_lmin, question_masks
from fnl_mpi.parallel import Ending, Team
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.pipeline.data import ArraySource, FileSource
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.theory.shapes import Shape, select_shapes, shape_names


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """One channel in memory: a HEALPix map in μK and RING order, I or the three rows I, Q, U (COSMO convention).

    Or a CAR map: a pixell ndmap. Its variance, masks and foregrounds are ndmaps too, or plain arrays of its shape.

    variance: the noise of I in μK² per pixel, a number or a map. With noise_spectrum or splits it may be left out.
    beam: a Gaussian's FWHM in arcmin, b_l from l = 0, or the two rows b_l^T and b_l^E.
    mask: 1 keeps a pixel. NaN and UNSEEN pixels of the map are masked too. mask_pol defaults to mask.
    variance_pol: a number or a map for both Q and U, or the rows QQ, QU, UU. The default is twice `variance`.
    foregrounds: maps whose amplitudes are marginalized over.
    invert_mask: True if 1 cuts a pixel; False accepts a mask that looks inverted.
    mask_threshold: the smallest value that keeps a pixel, by default 0.9.
    beam_first_l: the l of the beam's first value. trust_beam: only warn of a beam that is far from 1 at low l.
    frame: galactic, equatorial or ecliptic; needed for a HEALPix map if the channels' frames differ.
    downgrade: the side of the blocks of CAR pixels that are averaged; by default as large as lmax allows.
    lmin, lmax: the multipoles that this channel is used for. drop_stripes: the |l_x| and |l_y| that a CAR map drops.
    noise_spectrum: N_l in μK² sr from l = 0, not divided by the beam; or the rows TT, EE and perhaps BB.
    splits: maps like `map`, whose mean it is. With no variance and no noise_spectrum, they give the noise model.
    hits: the relative depth, which gives a noise_spectrum or the splits' noise its pattern. So does `variance`.

    Any array or number may be an astropy Quantity, and is then converted.
    """

    map: ArrayLike
    variance: ArrayLike | None = None
    beam: ArrayLike | None = None
    mask: ArrayLike | None = None
    pixel_window: bool = True
    variance_pol: ArrayLike | None = None
    mask_pol: ArrayLike | None = None
    foregrounds: Sequence[ArrayLike] = ()
    invert_mask: bool | None = None
    mask_threshold: float | None = None
    beam_first_l: int | None = None
    trust_beam: bool = False
    frame: str | None = None
    downgrade: int | None = None
    lmin: int | None = None
    lmax: int | None = None
    drop_stripes: tuple[float, float] | None = None
    noise_spectrum: ArrayLike | None = None
    splits: Sequence[ArrayLike] = ()
    hits: ArrayLike | None = None


def analyse(
    config: str | Path | Mapping[str, Any], *, shapes: Sequence[str | Shape] | None = None, comm: Any = None
) -> list[dict[str, Any]]:
    """Do what `fnl-mpi run` does, and return its list of results: one dict for each shape.

    config: the path of a TOML file, or a mapping with the same keys.
    shapes: replaces the config's, and may hold a `Shape` of your own.
    comm: an mpi4py communicator, all of whose ranks make this call. With None it runs in this process alone.
    """
    with _together(comm) as world:
        loaded = world.on_root(lambda: parse_config(config) if isinstance(config, Mapping) else load_config(config))
        settings = _with_shapes(Settings.of(loaded), shapes)
        return run(Analysis.start(settings, FileSource(loaded), loaded.output, world))


def analyse_maps(
    channels: ObservedMap | Sequence[ObservedMap],
    *,
    lmax: int,
    shapes: Sequence[str | Shape] | None = None,
    output: str | Path | None = None,
    comm: Any = None,
    **tables: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """The same analysis of arrays in memory. With maps of I, Q and U it uses T and E. Only rank 0's arrays are used.

    output: a folder that keeps the Monte Carlo for the next call, and the report. With None nothing is kept.
    tables: cosmology, shape, estimator, filter, montecarlo and parallel, each a dict of its keys in the config.
    """
    with _together(comm) as world, _folder(output, world) as folder:
        source = world.on_root(lambda: _array_source(channels, lmax, tables))
        fields = "T" if source.channels[0].nfield == 1 else "TE"
        estimator = {"fields": fields, **tables.get("estimator", {}), "lmax": lmax}
        if EstimatorSettings.parse(estimator).fields != fields:
            raise InputError('estimator.fields: give I alone for "T", and I, Q and U for "TE".')
        config = parse_config({**tables, "estimator": estimator, "output": "arrays", "channel": {"map": "arrays"}})
        world.on_root(lambda: _check_ranges(config, source))
        splits = tuple(len(draws) and len(draws) + 1 for draws in source.draws)
        analysis = Analysis.start(
            _with_shapes(replace(Settings.of(config), splits=splits), shapes), source, folder, world
        )
        return run(analysis, with_report=output is not None)


def _with_shapes(settings: Settings, shapes: Sequence[str | Shape] | None) -> Settings:
    if shapes is None:
        return settings
    given: Any = (shapes,) if isinstance(shapes, str | Shape) or callable(shapes) else shapes
    chosen = select_shapes(given, settings.defined)
    if not shape_names(chosen):
        raise InputError("shapes is empty: name at least one, such as 'local'.")
    return replace(settings, shapes=chosen)


def _array_source(observed: ObservedMap | Sequence[ObservedMap], lmax: int, tables: Mapping[str, Any]) -> ArraySource:
    observed = list(observed) if isinstance(observed, Sequence) else [observed]
    if not observed or not all(isinstance(each, ObservedMap) for each in observed):
        raise InputError("analyse_maps takes an ObservedMap(map, variance=..., beam=...), or a list of them.")
    if unknown := set(tables) - {"cosmology", "shape", "estimator", "filter", "montecarlo", "parallel"}:
        raise InputError(f"analyse_maps has no argument {min(unknown)}. A mask, beam or noise goes in the ObservedMap.")
    if not isinstance(tables.get("estimator", {}), Mapping):
        raise InputError("estimator must be a dict of that table's keys in the config.")
    question_masks([each.mask is not None for each in observed])
    pixels, frames = zip(*(place_of(each.map, each.frame) for each in observed), strict=True)
    limits = (
        EstimatorSettings.parse({**tables.get("estimator", {}), "lmax": lmax}).lmax,
        FilterSettings.parse(tables.get("filter", {})).lmax,
    )
    make = partial(
        make_channel, band_limits=limits, sky_frame=sky_frame(frames, pixels, 'Give it frame="galactic", say.')
    )
    channels, draws, fingerprint = [], [], dict[str, str]()
    for number, each in enumerate(observed, 1):
        if each.beam is None:
            raise InputError("The ObservedMap states no beam. Give its FWHM in arcmin or its b_l, or beam=0 for none.")
        given = dict(vars(each))
        noise = ArrayNoise(*(given.pop(item.name) for item in dataclasses.fields(ArrayNoise)))
        channel, own, digests = noise.colour(make(given.pop("map"), **given, **noise.variances()), each.map)
        channels.append(channel)
        draws.append(own)
        fingerprint |= {f"channel {number} {key}": value for key, value in digests.items()}
    if len({channel.nfield for channel in channels}) > 1:
        raise InputError("Either every channel has Q and U, or none has.")
    maps = [masked_maps(each.map, channel) for each, channel in zip(observed, channels, strict=True)]
    return ArraySource(channels, maps, draws=draws, fingerprint=fingerprint)


def _check_ranges(config: Config, source: ArraySource) -> None:
    check_lmax(config, [channel.pixels for channel in source.channels])
    check_lmin(config, source.channels)


@contextmanager
def _folder(output: str | Path | None, world: Team) -> Iterator[Path]:
    """The user's folder, or a temporary one. Ranks on other nodes share the working directory, but not /tmp."""
    if output is not None:
        yield expand_path(output).absolute()
    elif world.rank == 0:
        with tempfile.TemporaryDirectory(prefix=".fnl_mpi-", dir=Path.cwd() if world.size > 1 else None) as name:
            yield world.broadcast(Path(name))
    else:
        yield world.broadcast(Path())


@contextmanager
def _together(comm: Any) -> Iterator[Team]:
    """The world of `comm`. An error is raised on every rank, or if some are stuck waiting, it ends the job."""
    world = world_of(comm)
    ending = Ending(world)
    try:
        yield world
    except Exception as error:
        if ending.meet(error if isinstance(error, FnlError) else FnlError(repr(error)), GRACE_SECONDS) is None:
            traceback.print_exc()
            time.sleep(FLUSH_SECONDS)
            ending.abort(error.exit_code if isinstance(error, FnlError) else 1)
        raise
    for failure in ending.meet(None) or []:
        if failure is not None:
            raise failure
