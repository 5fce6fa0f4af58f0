"""Gross faults that show in a map's pixels, so that they can be named before any long work."""

import numpy as np
from ducc0.healpix import Healpix_Base

from fnl_mpi.estimator.model_check import unit_slip
from fnl_mpi.filters.experiment import Experiment

SAMPLE = 50_000


def map_fault(maps: list[np.ndarray], experiment: Experiment) -> str | None:
    """What is plainly wrong with one of the temperature maps, in words that follow "the map has"."""
    modes = (2 * np.arange(experiment.lmax + 1) + 1) / (4 * np.pi)
    for number, (data, channel) in enumerate(zip(maps, experiment.channels, strict=True)):
        kept = np.flatnonzero(channel.weight[0])
        pixels = np.random.default_rng(0).choice(kept, min(SAMPLE, len(kept)), replace=False)
        sky = modes @ (experiment.spectrum[0, 0] * experiment.beams[number, 0] ** 2)
        variance = sky + 1 / channel.weight[0, pixels]
        # A dipole of 3 mK may still be in the map.
        design = np.column_stack([np.ones(len(pixels)), Healpix_Base(channel.nside, "RING").pix2vec(pixels)])
        design, values = design / np.sqrt(variance)[:, None], data[0, pixels] / np.sqrt(variance)
        ratio = np.mean((values - design @ np.linalg.lstsq(design, values)[0]) ** 2)
        if fault := unit_slip(float(ratio), within=1.0) or _ordering_fault(data[0], pixels, channel.nside):
            return fault + (f" (channel {number + 1})" if len(maps) > 1 else "")
    return None


def _ordering_fault(values: np.ndarray, pixels: np.ndarray, nside: int) -> str | None:
    """The sky is smooth, so in the right ordering neighbouring pixels differ least. Masked pixels are zero."""
    if nside < 8 or nside.bit_count() != 1:
        return None
    base = Healpix_Base(nside, "RING")

    def roughness(to_sky: str | None, to_map: str | None) -> float:
        neighbours = base.neighbors(getattr(base, to_sky)(pixels) if to_sky else pixels)
        centres, neighbours = (
            np.broadcast_to(pixels[:, None], neighbours.shape)[neighbours >= 0],
            neighbours[neighbours >= 0],
        )
        others = values[getattr(base, to_map)(neighbours) if to_map else neighbours]
        differences = (values[centres] - others)[others != 0]
        return float(np.mean(differences**2)) if len(differences) > 100 else np.inf

    present = roughness(None, None)
    for true, stated, maps in (
        ("NESTED", "RING", ("nest2ring", "ring2nest")),
        ("RING", "NESTED", ("ring2nest", "nest2ring")),
    ):
        if np.isfinite(present) and roughness(*maps) < 0.85 * present:
            return f"scrambled pixels: are they in {true} order, but read as {stated}?"
    return None
