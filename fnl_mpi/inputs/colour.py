"""Gives a channel that has been read the colour of its noise: from a table of N_l, or from its splits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fnl_mpi.config import MAX_L, ChannelSettings
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.layout import Layout
from fnl_mpi.inputs.noise_spectra import NoiseTable
from fnl_mpi.inputs.rules.colour import Colouring, NoiseSpectrum, splits_digest
from fnl_mpi.inputs.rules.splits import noise_draws
from fnl_mpi.inputs.splits import read_splits
from fnl_mpi.inputs.summary import Inputs
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.noise_model import mean_variance
from fnl_mpi.store.records import digest

Note = tuple[str, Path, dict[str, str]]


def add_colour(inputs: Inputs, layout: Layout, lmax: int) -> Iterator[Note]:
    """Change the last channel, and yield what was understood of each file. `lmax` is the estimator's."""
    settings, index, name = layout.settings, layout.number - 1, f"channel {layout.number}"
    draws, path = None, settings.map.file
    if settings.splits:
        channel, rests = inputs.channels[index], read_splits(settings, inputs, index)
        draws, shares = noise_draws(rests, channel.pixels, channel.kept, f"channel[{layout.number}].splits")
        if settings.noise_from_splits:
            inputs.fingerprint[f"{name} noise from splits"] = splits_digest(rests)
            path = settings.splits[0].file
        del rests
        for number, (source, share) in enumerate(zip(settings.splits, shares, strict=True), 1):
            yield f"{name} split {number}", source.file, {"share of the map": f"{share:.3f}"}
    measured, polarization = draws if settings.noise_from_splits else None, f"{name} polarization"
    colouring = Colouring(measured, own_depth=not settings.hits, whose=polarization, cure="noise_pol_spectrum")
    for field, part in enumerate(layout.parts):
        channel, role, table = inputs.channels[index], f"{polarization if field else name} noise spectrum", None
        if read := _from_table(layout, channel, field, lmax):
            values, path, facts = read
            table, inputs.fingerprint[role] = NoiseSpectrum(values, str(path)), digest(values.astype(np.float32))
        inputs.channels[index] = channel = colouring(channel, field, table, stated=not part.noise.relative)
        if found := colouring.spectra.get(field):
            origin = facts if table else {"noise": found.origin}
            yield role, path, origin | _summary(channel, field, found.values[0], lmax)


def _from_table(layout: Layout, channel: Channel, field: int, lmax: int) -> tuple[np.ndarray, Path, dict] | None:
    settings: ChannelSettings = layout.settings
    shared = bool(field) and not settings.noise_pol_spectrum
    key = f"channel[{layout.number}].noise_{'pol_' * (field and not shared)}spectrum"
    if not (source := settings.noise_pol_spectrum if field and not shared else settings.noise_spectrum):
        return None
    table = NoiseTable(source, key)
    if shared and (settings.noise_pol_rms or not table.has_polarization):
        if len(table.others) > 1 and not source.named and layout.parts[1].noise.relative:
            raise InputError(
                f"{key}: {source.file} does not say which column, if any, is EE. Give the option columns = [2, 3, 4] "
                "for TT, EE and BB, or give noise_pol_spectrum."
            )
        return None
    chosen = table.choose(polarized=bool(field), shared=shared)
    spectrum, facts = table.read(chosen, layout.unit, channel.beam[1:] if field else channel.beam[:1], lmax)
    return spectrum[:, : min(channel.pixels.lmax, MAX_L) + 1], source.file, facts


def _summary(channel: Channel, field: int, spectrum: np.ndarray, lmax: int) -> dict[str, str]:
    places = sorted({min(ell, len(spectrum) - 1) for ell in (min(10, lmax), lmax // 4 + 1, lmax // 2 + 1, lmax)})
    depth = channel.depth(field)[:: max(1, channel.pixels.npix // 200_000) | 1]
    low, high = (
        np.quantile(1 / depth[depth > 0], [0.05, 0.95]) / mean_variance(channel, field) if depth.any() else (1, 1)
    )
    return {
        "N_l": ", ".join(f"{spectrum[ell]:.3g} at l = {ell}" for ell in places) + ", in uK2 sr",
        "depth": f"the variance is {low:.3g} to {high:.3g} times its mean on 90% of the kept pixels",
    }
