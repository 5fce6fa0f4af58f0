"""Gives a channel that has been read the colour of its noise: from a table of N_l, or from its splits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fnl_mpi.config import MAX_L, ChannelSettings
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.layout import Layout
from fnl_mpi.inputs.noise_spectra import NoiseTable
from fnl_mpi.inputs.rules.colour import from_splits, question_level, splits_digest, twice_temperature
from fnl_mpi.inputs.rules.splits import noise_draws
from fnl_mpi.inputs.splits import read_splits
from fnl_mpi.inputs.summary import Inputs
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.noise_model import mean_variance, with_spectrum
from fnl_mpi.store.records import digest

Note = tuple[str, Path, dict[str, str]]


def add_colour(inputs: Inputs, layout: Layout, lmax: int) -> Iterator[Note]:
    """Change the last channel, and yield what was understood of each file. `lmax` is the estimator's."""
    settings, index, name = layout.settings, layout.number - 1, f"channel {layout.number}"
    spectra: list[np.ndarray] = []
    draws, stated = None, settings.states_polarization_level or settings.noise_pol_spectrum
    if settings.splits:
        channel, rests = inputs.channels[index], read_splits(settings, inputs, index)
        draws, shares = noise_draws(rests, channel.pixels, channel.kept, f"channel[{layout.number}].splits")
        if settings.noise_from_splits:
            inputs.fingerprint[f"{name} noise from splits"] = splits_digest(rests)
        del rests
        for number, (source, share) in enumerate(zip(settings.splits, shares, strict=True), 1):
            yield f"{name} split {number}", source.file, {"share of the map": f"{share:.3f}"}
    for field, part in enumerate(layout.parts):
        channel, role = inputs.channels[index], f"{name} polarization" if field else name
        if draws is not None and settings.noise_from_splits and not (field and stated):
            channel, spectrum = from_splits(channel, field, draws, own_depth=not settings.hits)
            path, facts = settings.splits[0].file, {"noise": "from the differences of the splits"}
        elif found := _from_table(layout, channel, field, lmax):
            spectrum, path, facts = found
            inputs.fingerprint[f"{role} noise spectrum"] = digest(spectrum.astype(np.float32))
            question_level(channel, field, spectrum, path, stated=not part.noise.relative)
        elif part.noise.relative:
            spectrum, facts = twice_temperature(spectra[0], role, "noise_pol_spectrum"), {"noise": "twice the N_l of I"}
        else:
            continue
        spectra.append(spectrum)
        inputs.channels[index] = with_spectrum(channel, field, spectrum)
        yield f"{role} noise spectrum", path, facts | _summary(inputs.channels[index], field, spectrum[0], lmax)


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
