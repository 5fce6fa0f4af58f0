"""The spectrum of a channel's noise: given, measured from its splits, or assumed."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fnl_mpi.config import MAX_L
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.noise_model import (
    METHOD,
    Depth,
    depth_modes,
    mean_variance,
    measured_depth,
    measured_spectrum,
    with_spectrum,
)
from fnl_mpi.store.records import digest

log = logging.getLogger(__name__)

# N_l is taken to disagree with a stated variance if none of its values is within this factor of that white level.
LEVEL_TOLERANCE = 1.5
# A mean variance this far above that of the mean depth comes from a few shallow pixels.
SHALLOW = 3.0
# With fewer pixels on the sphere than this, the depth from splits is smoothed over more than about 2°.
FEW_PIXELS = 100_000


def splits_digest(rests: np.ndarray) -> str:
    """For the fingerprint of a noise model that is measured from them."""
    return f"{digest(rests[1:] - rests[0])}, method {METHOD}"


class NoiseSpectrum(NamedTuple):
    """N_l of I, or of E and B. `origin` names its table, or says how else it was found."""

    values: np.ndarray
    origin: str


class Colouring:
    """Gives one channel the N_l of I, and then those of E and B.

    There are `draws` if the noise is measured from them, and with `own_depth` so is its pattern.
    `whose` and `cure` word the warning for a polarization that states no noise.
    """

    def __init__(self, draws: np.ndarray | None, *, own_depth: bool, whose: str, cure: str) -> None:
        self._draws, self._own_depth, self._words = draws, own_depth, (whose, cure)
        self.spectra: dict[int, NoiseSpectrum] = {}

    def __call__(self, channel: Channel, field: int, table: NoiseSpectrum | None, *, stated: bool) -> Channel:
        """Without a table, weights whose level is `stated` stay white."""
        if table:
            _question_level(channel, field, *table, stated=stated)
            found = table
        elif stated:
            return channel
        elif self._draws is not None:
            channel, values = _from_splits(channel, field, self._draws, own_depth=self._own_depth)
            found = NoiseSpectrum(values, "from the differences of the splits")
        else:
            log.warning("%s states no noise; taking twice the N_l of I. Give %s.", *self._words)
            found = NoiseSpectrum(np.repeat(2 * self.spectra[0].values, 2, axis=0), "twice the N_l of I")
        self.spectra[field] = found
        return with_spectrum(channel, field, found.values)


def _from_splits(channel: Channel, field: int, draws: np.ndarray, *, own_depth: bool) -> tuple[Channel, np.ndarray]:
    """N_l of I (field 0) or of E and B. With `own_depth` the channel's weights take the pattern of the draws."""
    pixels, kept, draws = channel.pixels, channel.kept[field], draws[:, 1:] if field else draws[:, :1]
    if own_depth:
        depth = measured_depth(pixels, draws, kept)
        channel.weight[[1, 3] if field else 0] = kept * pixels.relative_areas() / depth.variance
        channel.weight[2:3] *= not field
        channel = replace(channel, depth_modes=depth_modes(pixels) * len(draws))
        if not field and pixels.per_sphere < FEW_PIXELS:
            log.warning(
                "On so coarse a map the splits give the depth only over several degrees. Where it varies faster, σ "
                "can be about 5% too small. If you have a hit map, give it as hits."
            )
    else:
        depth = Depth(*[1 / np.where(kept, channel.depth(field), 1)] * 3)
    return channel, np.tile(measured_spectrum(pixels, draws, kept, depth, min(pixels.lmax, MAX_L)), (1 + field, 1))


def _question_level(channel: Channel, field: int, spectrum: np.ndarray, name: str, *, stated: bool) -> None:
    variance = mean_variance(channel, field)
    ratios = spectrum[0] * channel.pixels.per_sphere / (4 * np.pi) / variance
    if stated and not ratios.min() / LEVEL_TOLERANCE < 1 < ratios.max() * LEVEL_TOLERANCE:
        log.warning(
            "%s is %.3g to %.3g times the white level of the stated variance. N_l sets the level of the noise, and the "
            "variance only its pattern: check the units of both.",
            *(name, ratios.min(), ratios.max()),
        )
    spread = variance * channel.field_weight(field).sum(dtype=float) / channel.kept_area(field)
    if spread > SHALLOW:
        log.warning(
            "%s is taken as the mean over the kept sky, whose shallowest pixels raise that mean to %.2g times the "
            "noise at the mean depth. If it is a forecast for the mean depth, mask those pixels.",
            *(name, spread),
        )
