"""A model of a job's peak memory, from sizes that the config and the files' headers give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fnl_mpi.cluster.memory import Room
from fnl_mpi.config import MAX_L
from fnl_mpi.errors import InputError
from fnl_mpi.estimator.pairs import HELD_BYTES
from fnl_mpi.observation.lensing import MARGIN
from fnl_mpi.parallel import Team
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere.pixelization import Pixelization

_PYTHON_BYTES = 2.5e8


@dataclass(frozen=True)
class Sizes:
    """`team` is the number of ranks in the smallest team."""

    settings: Settings
    pixels: Sequence[Pixelization]
    filter_lmax: int
    team: int = 1

    @property
    def nfield(self) -> int:
        return 1 if self.settings.estimator.fields == "T" else 3

    @property
    def maps(self) -> float:
        return self.nfield * sum(each.grid.npix * np.dtype(each.grid.precision).itemsize for each in self.pixels)

    @property
    def held(self) -> float:
        """What every rank holds throughout: the libraries, the weights and one set of maps."""
        weights = 1 if self.nfield == 1 else 4
        return _PYTHON_BYTES + 4 * weights * sum(each.grid.npix for each in self.pixels) + self.maps

    def theory(self, lmax: int) -> float:
        """Rank 0's peak in CAMB, with radial functions up to lmax. The spectrum goes as far as the filter might."""
        reach = self.settings.filter.lmax or min(MAX_L, max(each.lmax for each in self.pixels))
        return self.held + 1.2e8 + max(50 * lmax**2, 25 * reach**2)

    @property
    def solve(self) -> float:
        """A few a_lm are on every rank, and the rest is split. Each solve has its own arrays for each channel."""
        lmax, spins, joined = self.filter_lmax, min(self.nfield, 2), self.settings.joined or (len(self.pixels),)
        alm, sums, octaves = 16 * self.nfield * harmonics.size(lmax), 32 * spins * lmax**2, 22 * self.nfield * lmax**2
        # Coloured channels that are joined each have their own unknowns and octaves.
        own = [count for count in joined if count > 1 and not self.settings.exact]
        shared = (
            8 * alm * max(own, default=1) + (64 * harmonics.size(lmax) + octaves) * sum(joined) + octaves * sum(own)
        )
        between_solves = (3 * alm + self.maps) * (len(joined) > 1)
        return self.held + 6 * alm + between_solves + (shared + sums * (2 - 1 / self.team)) / self.team

    @property
    def lensing(self) -> float:
        """Every rank deflects the whole sky, on ducc0's oversampled grid, beside the filter's own arrays."""
        reach = min(self.filter_lmax + min(self.filter_lmax, MARGIN), MAX_L)
        return (self.solve + (150 + 60 * self.nfield) * reach**2) * self.settings.montecarlo.lensed

    @property
    def normalization(self) -> float:
        """Every statistic's means and one realization, beside either a part of the skies or each gradient's map."""
        settings, lmax = self.settings, self.settings.estimator.lmax
        if not settings.expected_count:
            return self.held
        alm, nfit = 16 * min(self.nfield, 2) * harmonics.size(lmax), len(settings.shapes)
        full = 1 + nfit * (1 + sum((step / lmax) ** 2 for step in settings.steps))
        maps = 1.5 * alm * (1 + nfit * (1 + len(settings.steps)))
        return self.held + alm * (4 * full + 6) + max(min(HELD_BYTES, alm * settings.expected_count), maps)


# From the sizes to the peaks of rank 0 and of each other rank, in bytes.
Need = Callable[[Sizes], tuple[float, float]]


def analysis_need(sizes: Sizes) -> tuple[float, float]:
    each = max(sizes.solve, sizes.normalization * (1 + 0.5 * sizes.settings.montecarlo.lensed), sizes.lensing)
    return max(each, sizes.theory(sizes.settings.estimator.lmax)), each


def simulation_need(sizes: Sizes) -> tuple[float, float]:
    """Every rank computes the shells, and holds its share of Φ on them, one shell's map, and the observed maps."""
    lmax, observed = sizes.filter_lmax, 12 * sizes.nfield * sum(each.npix for each in sizes.pixels)
    potential = 8 * harmonics.size(lmax) * (42 + 0.022 * lmax) / sizes.team
    each = max(sizes.theory(lmax), sizes.held + 64 * lmax**2 * (1 + sizes.nfield / 3) + max(potential, observed))
    return each, each


@dataclass(frozen=True)
class Budget:
    """A command's need against the room that there was at its start, so that nothing it holds is counted twice."""

    need: Need | None
    settings: Settings
    pixels: Sequence[Pixelization]
    world: Team
    room: Room

    def shortage(self, filter_lmax: int, need: Need) -> str | None:
        """Why this rank's node cannot hold the job with that band limit. Not collective."""
        world, ranks = self.world, self.world.ranks_on_node
        team = min(self.settings.parallel.ranks_per_team or 1, world.size)
        first, each = need(Sizes(self.settings, self.pixels, filter_lmax, team))
        own = first if world.rank == 0 else each
        return self.room.shortage("This job", own, own + each * (ranks - 1), ranks)

    def require_here(self, filter_lmax: int) -> None:
        if self.need and (shortage := self.shortage(filter_lmax, self.need)):
            raise InputError(shortage)

    def require(self, filter_lmax: int) -> None:
        """Refuse on all ranks, if any node is too small."""
        self.world.map(lambda _: self.require_here(filter_lmax), range(self.world.size))
