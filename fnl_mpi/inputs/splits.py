"""A channel's splits, from their files."""

import numpy as np

from fnl_mpi.config import ChannelSettings, Config
from fnl_mpi.inputs.rules.splits import mask_splits, noise_draws
from fnl_mpi.inputs.skies import open_other
from fnl_mpi.inputs.summary import Inputs


def read_splits(settings: ChannelSettings, inputs: Inputs, index: int) -> np.ndarray:
    """Each split less the channel's map, (nsplit, nfield, npix) in μK. Pixels that one lacks join its mask."""
    whole = open_other(settings, inputs, index, None)()
    rests = np.array(
        [(open_other(settings, inputs, index, each)() - whole).astype(np.float32) for each in settings.splits]
    )
    mask_splits(rests, inputs.channels[index], f"channel[{index + 1}].splits", [each.file for each in settings.splits])
    return rests


def read_difference(config: Config, inputs: Inputs, number: int) -> list[np.ndarray]:
    """One independent draw of the noise for each channel, or zeros where there are no splits."""
    maps = []
    for index, (settings, channel) in enumerate(zip(config.channel, inputs.channels, strict=True)):
        if not settings.splits:
            maps.append(np.zeros((channel.nfield, channel.pixels.npix), np.float32))
            continue
        draws, _ = noise_draws(read_splits(settings, inputs, index), channel.pixels, channel.kept, "")
        maps.append(draws[number].copy())
    return maps
