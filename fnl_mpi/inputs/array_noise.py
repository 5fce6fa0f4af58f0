"""Coloured noise and splits in memory, with the meanings that their keys have in a config."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fnl_mpi.config.quantities import unit_of
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.arrays import maps_onto, numbers
from fnl_mpi.inputs.rules.colour import Colouring, NoiseSpectrum, splits_digest
from fnl_mpi.inputs.rules.splits import mask_splits, noise_draws
from fnl_mpi.observation.channel import Channel
from fnl_mpi.store.records import digest


@dataclass(frozen=True, eq=False)
class ArrayNoise:
    """What an `ObservedMap` says of its noise."""

    variance: ArrayLike | None
    variance_pol: ArrayLike | None
    hits: ArrayLike | None
    noise_spectrum: ArrayLike | None
    splits: Sequence[ArrayLike]

    def __post_init__(self) -> None:
        if not isinstance(self.splits, Sequence | np.ndarray) or len(self.splits) == 1:
            raise InputError("splits must be a list of two or more maps, whose mean is the map.")
        if self.variance is None and self.noise_spectrum is None and not len(self.splits):
            raise InputError("The ObservedMap states no noise. Give variance, noise_spectrum or splits.")
        if self.variance is not None and self.hits is not None:
            raise InputError("variance and hits both give the pattern of the noise. Give one of them.")

    def variances(self) -> dict[str, Any]:
        """The arguments of `make_channel`. Where they are only patterns, `colour` then gives them their levels."""
        pattern: Any = 1.0 if self.variance is None else self.variance
        if self.hits is not None:
            hits = numbers(self.hits, "hits", None)
            if hits.ndim == 0 or (hits < 0).any() or not (hits > 0).any():
                raise InputError("hits must be a map of counts or weights, none negative and some above zero.")
            pattern = np.empty_like(self.hits, float) if hasattr(self.hits, "wcs") else np.empty_like(hits)
            pattern[...] = np.divide(hits[hits > 0].mean(), hits, out=np.full_like(hits, np.nan), where=hits > 0)
        levelled = self.variance is None or len(self._spectra()) > 1
        return {
            "variance": pattern,
            "variance_pol": pattern if self.variance_pol is None and levelled else self.variance_pol,
        }

    def colour(self, channel: Channel, maps: ArrayLike) -> tuple[Channel, np.ndarray, dict[str, str]]:
        """The channel with this noise, the draws of it that the splits give, and the fingerprint of both."""
        spectra, fingerprint = self._spectra(), {"noise": digest(channel.weight)}
        measured, draws = self.variance is None and not len(spectra), np.empty((0, channel.nfield, 0), np.float32)
        if len(self.splits):
            whole, names = maps_onto(maps, channel, "maps"), [f"splits[{n}]" for n in range(len(self.splits))]
            pairs = zip(self.splits, names, strict=True)
            rests = np.array([(maps_onto(each, channel, name) - whole).astype(np.float32) for each, name in pairs])
            mask_splits(rests, channel, "splits", names)
            draws, _ = noise_draws(rests, channel.pixels, channel.kept, "splits")
            fingerprint |= {"noise from splits": splits_digest(rests)} if measured else {}
        if len(spectra):
            fingerprint["noise spectrum"] = digest(spectra.astype(np.float32))
        colouring = Colouring(
            draws if measured else None,
            own_depth=self.hits is None,
            whose="The ObservedMap's polarization",
            cure="noise_spectrum a row for EE",
        )
        for field in range(min(channel.nfield, 2)):
            stated = self.variance is not None or (field > 0 and self.variance_pol is not None)
            if not stated and self.hits is None:
                channel.weight[slice(1, None) if field else 0] *= channel.pixels.relative_areas()
            table = None
            if len(spectra) > field:
                table = NoiseSpectrum(spectra[[1, -1] if field else [0], : channel.pixels.lmax + 1], "noise_spectrum")
            channel = colouring(channel, field, table, stated=stated)
        return channel, draws, fingerprint

    def _spectra(self) -> np.ndarray:
        """No row, or those of TT, EE and BB that are given. l = 0 and 1 take the value of l = 2."""
        if self.noise_spectrum is None:
            return np.empty((0, 0))
        given: Any = self.noise_spectrum
        if (unit := unit_of(given)) is not None and "rad" in map(str, unit.decompose().bases):
            from astropy.units import sr

            given = given / sr
        rows = np.atleast_2d(numbers(given, "noise_spectrum", "uK2"))
        if rows.ndim > 2 or not 1 <= len(rows) <= 3 or rows.shape[1] < 4:
            raise InputError(
                f"noise_spectrum must be N_l from l = 0, or rows for TT, EE and BB, not of shape {rows.shape}."
            )
        rows[:, :2] = rows[:, 2:3]
        if (bad := ~(np.isfinite(rows) & (rows > 0)).all(axis=0)).any():
            raise InputError(
                f"noise_spectrum is not positive at l = {max(2, bad.argmax())}. Give a smooth, positive curve."
            )
        return rows
