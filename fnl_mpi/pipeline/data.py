"""Where the data of an analysis come from: the files that a config names, or arrays in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from fnl_mpi.config import Config
from fnl_mpi.inputs.read import Inputs, read_inputs, read_maps
from fnl_mpi.inputs.rules.channels import view_fingerprint
from fnl_mpi.inputs.simulations import Simulated, read_simulated
from fnl_mpi.inputs.splits import read_difference
from fnl_mpi.observation.channel import Channel
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.pipeline.work import file_checksum
from fnl_mpi.store.records import digest

# One file for each channel, or None for the source's own maps.
Sky = tuple[Path, ...] | None


class Source(Protocol):
    """Only the first rank of a team reads; it sends the others what it got."""

    def inputs(self) -> Inputs: ...
    def maps(self, inputs: Inputs, sky: Sky) -> list[np.ndarray]: ...
    def name(self, sky: Sky) -> str: ...
    def difference(self, inputs: Inputs, number: int) -> list[np.ndarray]: ...


@dataclass(frozen=True)
class FileSource:
    config: Config

    def inputs(self) -> Inputs:
        return read_inputs(self.config)

    def maps(self, inputs: Inputs, sky: Sky) -> list[np.ndarray]:
        if isinstance(sky, Simulated):
            return read_simulated(self.config, inputs, sky)
        return read_maps(self.config, inputs, sky)

    def name(self, sky: Sky) -> str:
        return ",".join(str(path) for path in sky or [channel.map.file for channel in self.config.channel])

    def difference(self, inputs: Inputs, number: int) -> list[np.ndarray]:
        return read_difference(self.config, inputs, number)


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Channels with their maps in μK, which are zero where they have no weight.

    draws: each channel's draws of its noise, from its splits. fingerprint: digests that replace the channels' own.
    """

    channels: Sequence[Channel]
    data: Sequence[np.ndarray]
    spectrum: np.ndarray | None = None
    draws: Sequence[np.ndarray] = ()
    fingerprint: Mapping[str, str] = field(default_factory=dict)

    def inputs(self) -> Inputs:
        inputs = Inputs(list(self.channels), spectrum=self.spectrum)
        inputs.fingerprint["mask"] = digest(*(np.packbits(channel.kept) for channel in self.channels))
        if self.spectrum is not None:
            inputs.fingerprint["spectrum"] = digest(self.spectrum)
        for number, channel in enumerate(self.channels, 1):
            inputs.beam_sources.append(f"the beam of channel {number}")
            inputs.units.append("uK")
            inputs.fingerprint[f"channel {number} noise"] = digest(channel.weight)
            inputs.fingerprint[f"channel {number} beam"] = digest(channel.beam.astype(np.float32))
            inputs.fingerprint |= view_fingerprint(channel, f"channel {number}")
            if channel.foregrounds:
                inputs.fingerprint[f"channel {number} foregrounds"] = digest(*channel.foregrounds)
        inputs.fingerprint |= self.fingerprint
        return inputs

    def maps(self, inputs: Inputs, sky: Sky) -> list[np.ndarray]:
        return list(self.data)

    def name(self, sky: Sky) -> str:
        return "arrays"

    def difference(self, inputs: Inputs, number: int) -> list[np.ndarray]:
        return [
            draws[number] if len(draws) else np.zeros(maps.shape, np.float32)
            for draws, maps in zip(self.draws, self.data, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Data:
    """A source, with the inputs that were read from it."""

    source: Source
    inputs: Inputs

    def maps(self, sky: Sky, team: Team = SERIAL) -> list[np.ndarray]:
        return team.on_root(lambda: self.source.maps(self.inputs, sky))

    def name(self, sky: Sky) -> str:
        return self.source.name(sky)

    def difference(self, number: int, team: Team = SERIAL) -> list[np.ndarray]:
        """One of the independent draws of the true noise that the splits give. It is zero in channels with none."""
        return team.on_root(lambda: self.source.difference(self.inputs, number))

    def checksum(self, sky: Sky, team: Team = SERIAL) -> str | None:
        """The SHA-256 of each of a sky's files, or None for arrays."""
        own = dict.fromkeys(file.sha256 for file in self.inputs.files if file.role.endswith(" map"))
        return team.on_root(lambda: ",".join(map(file_checksum, sky) if sky else own) or None)
