"""A model of the time, memory and disk that an analysis takes, from the measured speed of this machine's transforms."""

import time
from dataclasses import dataclass, replace
from math import ceil, log2

import numpy as np

from fnl_mpi.estimator.pairs import GROUP, HELD_BYTES, ROWS
from fnl_mpi.filters.base import DEFAULT_TOLERANCE
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.pipeline.memory import Sizes, analysis_need
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere import isotropic
from fnl_mpi.sphere.grid import ADJOINT_INTERPOLATION_RINGS, INTERPOLATION_RINGS, Grid
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.pixelization import Pixelization

# The cost of each shape's K in transforms at the full band limit, for one field. The local one grows with lmax.
_FACTORS = {"lensing": 6.5, "point_sources": 1}
_OTHER_FACTORS = 100


def transform_seconds(pixels: Pixelization, lmax: int, repeats: int = 3) -> float:
    """The unit of cost: one double-precision synthesis on a map's own grid, on one thread."""
    grid, alm = pixels.grid, harmonics.white(np.random.default_rng(0), 1, lmax)
    return min(_seconds(grid, alm) for _ in range(repeats))


def _seconds(grid: Grid, alm: np.ndarray) -> float:
    start = time.thread_time()
    grid.plain_synthesis(alm)
    return time.thread_time() - start


@dataclass(frozen=True)
class Machine:
    """A transform takes `legendre` seconds for each ring and coefficient, and `fourier` for each pixel.

    Summing an array over p ranks takes `latency` × log₂ p, plus `per_byte` × 2 (p − 1)/p for each byte.
    """

    legendre: float
    fourier: float
    latency: float = 5e-6
    per_byte: float = 4e-10

    @classmethod
    def measure(cls, nside: int = 256) -> "Machine":
        """Two transforms of one grid separate the two costs."""
        high, low = (transform_seconds(Healpix(nside), lmax) for lmax in (3 * nside, nside // 2))
        legendre = max(high - low, high / 2) / (4 * nside * (harmonics.size(3 * nside) - harmonics.size(nside // 2)))
        return cls(legendre, low / (12 * nside**2))

    def transform(self, nrings: float, npix: float, lmax: int, *, adjoint: bool = False) -> float:
        """Beyond some more rings than lmax it interpolates. Starting the recursions costs as much as 200 rings."""
        share, most = (0.6, ADJOINT_INTERPOLATION_RINGS) if adjoint else (1.0, INTERPOLATION_RINGS)
        return self.legendre * share * (min(nrings, lmax + most) + 200) * harmonics.size(lmax) + self.fourier * npix

    def exact_transform(self, degree: int, lmax: int, *, adjoint: bool = False) -> float:
        """On the Gauss–Legendre grid of that degree, whose ring lengths suit the FFT."""
        return self.transform(degree / 2, 0.2 * degree**2, lmax, adjoint=adjoint)

    def reduction(self, nbytes: float, ranks: int) -> float:
        return self.latency * log2(ranks) + self.per_byte * nbytes * 2 * (ranks - 1) / ranks


@dataclass(frozen=True)
class Workload:
    """The sizes that set the cost. `factors` is the number of transforms in K, over all statistics."""

    grids: tuple[Grid, ...]
    nfield: int
    filter_lmax: int
    lmax: int
    steps: float
    factors: float
    statistics: float
    nfit: int
    count: int
    responding: int
    nstatistic: int
    sizes: Sizes

    @classmethod
    def of(cls, settings: Settings, experiment: Experiment) -> "Workload":
        names = [shape if isinstance(shape, str) else "" for shape in settings.shapes]
        cuts = np.array(settings.steps) / settings.estimator.lmax
        known = _FACTORS | {"local": 0.85 * settings.estimator.lmax**0.4}
        factors = sum(known.get(name, _OTHER_FACTORS) for name in names) * (1 + (cuts**2.5).sum())
        count = settings.expected_count
        return cls(
            tuple(channel.pixels.grid for channel in experiment.channels),
            experiment.nfield,
            experiment.lmax,
            settings.estimator.lmax,
            _steps(settings, experiment) * (sum(settings.joined) / len(experiment.channels) or 1),
            (factors + _FACTORS["lensing"] * ("lensing" not in names)) * (2 if experiment.nfield > 1 else 1),
            1 + len(names) * (1 + (cuts**2).sum()),
            len(names),
            count,
            sum(map(settings.responds, range(count)))
            * (3 if settings.optimal and not settings.used[:, 2:].all() else 1),
            1 + len(names) * (1 + len(cuts)),
            Sizes(settings, [channel.pixels for channel in experiment.channels], experiment.lmax),
        )

    def solve_seconds(self, machine: Machine, team: int = 1) -> float:
        """All of it splits over a team, whose ranks swap their Legendre sums twice for N⁻¹ and twice for P."""
        lmax, spins, ways = self.filter_lmax, 1 if self.nfield == 1 else 4, (False, True)
        own = [[machine.transform(g.nrings, g.npix, lmax, adjoint=way) for way in ways] for g in self.grids]
        moved, octave = (sum(machine.exact_transform(n * lmax, lmax, adjoint=way) for way in ways) for n in (4, 2))
        transforms = spins * sum(min(sum(pair), moved) for pair in own) + 1.15 * octave * min(self.nfield, 2)
        arithmetic = machine.fourier * self.nfield * harmonics.size(lmax)
        swapped = 16 * self.nfield * lmax**2 * (2 * len(self.grids) + 1.3) / team
        step = (transforms + arithmetic) / team + machine.reduction(swapped, team) + 8 * machine.reduction(0, team)
        return self.steps * step + spins * sum(adjoint for _, adjoint in own) / team

    def cubic_seconds(self, machine: Machine, team: int = 1) -> float:
        """K alone; g takes 1.75 times that. Shells come whole, so some ranks of a large team have none."""
        shells = ceil(self.factors / 2.5)
        return self.factors * machine.exact_transform(3 * self.lmax, self.lmax) * ceil(shells / team) / shells

    def realization_seconds(self, machine: Machine, team: int = 1) -> float:
        drawing = 5 * sum(machine.transform(g.nrings, g.npix, self.filter_lmax) for g in self.grids) * self.nfield
        # A lensed partner, and the noise alone where there are splits, are each filtered too.
        settings, cubic = self.sizes.settings, self.cubic_seconds(machine, team)
        skies = 1 + settings.montecarlo.lensed + bool(settings.differences)
        gradients = 1 + skies + (settings.solves and not settings.optimal)
        return skies * (drawing + self.solve_seconds(machine, team)) + 1.75 * gradients * cubic

    def monte_carlo_seconds(self, machine: Machine, ranks: int = 1, team: int = 1) -> float:
        """Wall time: that of the team with the most realizations, and the most second solves."""
        teams = max(1, ranks // team)
        second_solves = ceil(self.responding / teams) * self.nfit * self.solve_seconds(machine, team)
        return ceil(self.count / teams) * self.realization_seconds(machine, team) + second_solves

    def root_seconds(self, machine: Machine, ranks: int = 1) -> float:
        """What rank 0 does alone: it reads and inspects the inputs, sends them on, and computes the templates."""
        pixels, theory = self.nfield * sum(g.npix for g in self.grids), 6 + 2e-6 * self.lmax**2
        return 9 * machine.fourier * pixels + machine.reduction(12 * pixels, ranks) + theory

    def normalization_seconds(self, machine: Machine, ranks: int = 1) -> float:
        """Wall time. The ranks share the passes over the realizations, and each repeats the moments of the depth."""
        if not self.count:
            return 0.0
        spins, size = min(self.nfield, 2), harmonics.size(self.lmax)
        read = 3.4 * machine.fourier * spins * size * self.statistics
        maps = 0.55 * spins * machine.exact_transform(2 * self.lmax, self.lmax) * self.nstatistic
        group = self.count / ceil(self.count / GROUP)
        part = min(group, max(1, HELD_BYTES // (16 * spins * size)))
        tiles = ceil(self.count / ROWS) * ceil(group / part)
        pairs = read * (3 * ROWS * ceil(tiles / ranks) + part * ceil(self.count / part / ranks))
        moments = 7 * spins * sum(machine.transform(g.nrings, g.npix, self.lmax) for g in self.grids)
        means = machine.reduction(16 * spins * size * (2 * self.statistics + self.nfit), ranks)
        return ceil(self.count / ranks) * (8 * read + maps) + pairs + moments + means

    def memory_bytes(self, team: int = 1) -> int:
        """The peak of the rank that holds the most."""
        return int(max(analysis_need(replace(self.sizes, team=team))))

    def disk_bytes(self) -> int:
        one = 8 * min(self.nfield, 2) * harmonics.size(self.lmax)
        skies = self.count * (1 + 0.75 * self.sizes.settings.montecarlo.lensed)
        return int(one * (skies * (1 + self.statistics) + self.responding * self.nfit / 2 + 2 * self.statistics))


def _steps(settings: Settings, experiment: Experiment) -> float:
    """A fit to the steps of the benchmark cases: they grow with the signal-to-noise ratio on small scales."""
    if not settings.solves:
        return settings.filter.order or 0
    if experiment.is_isotropic:
        return 4
    decades = -np.log10(settings.filter.tolerance or DEFAULT_TOLERANCE)
    ratio = (isotropic.diagonal_of(experiment.spectrum) * experiment.inverse_noise()).max(axis=0)
    hardness = (1 + ratio[experiment.lmax // 2]) ** 0.3 if experiment.sky_fractions.min() < 1 else 1
    return float(2 + 2.2 * decades * hardness)
