"""The octave preconditioner: P = P₀ + Σ_k F_k Yᵀ D_k Y F_k, an approximate inverse of A.

P₀ is right where the noise has its mean level. In a mask A is only C⁻¹, and P₀ is too small by the signal-to-noise
ratio. Each octave adds bumps of one size wherever the data constrain such a bump less than P₀ assumes.
Where a scan is far deeper than its mean, as at Planck's ecliptic poles, one more term takes away from P₀.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.parallel import Team
from fnl_mpi.sphere import isotropic
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.sphere.orders import Orders
from fnl_mpi.sphere.transform import Transform, Weighting, apply_weightings, moments
from fnl_mpi.sphere.zonal import squared_kernel

# The bumps have Kaiser windows. What counts is how little of a bump in the mask reaches the kept pixels, and there
# a Gaussian cut at the band limit needs twice the steps. The top octave's window is wider, to reach up to where P₀
# takes over, and if the signal dominates at the band limit itself a still wider one joins it.
KAISER_BETA, TOP_BETA, WIDE_BETA = 7.3, 5.8, 3.5
# Below this signal-to-noise ratio the mask hardly changes A.
FAINT = 0.1
# Beside other channels, fainter octaves than this cost more than the steps that they save.
FAINT_BESIDE = 2.0
# Where the other channels are masked too, their own bumps do part of the work. This share is left.
SHARED = 0.4
# P₀ assumes this many times the mean weight, since the octaves can add to it in shallow regions but never subtract.
DEPTH = 3.3
# The rings that reach this many times P₀'s weight are worth the term that subtracts.
TOO_DEEP = 2.1
# Bumps near an edge overlap with those of other octaves, so each counts its data this many times.
CAUTION = 2.8
# For the top octave and for the others: a factor on the fitted amplitude, and how sharply data switch the bumps off.
TOP_GAIN, GAIN = 1.15, 1.4
TOP_SHARPNESS, SHARPNESS = 1.0, 1.4
SMALLEST_OCTAVE = 4


@dataclass(frozen=True, eq=False)
class _Octave:
    field: int
    window: np.ndarray
    weighting: Weighting

    @property
    def orders(self) -> Orders:
        return self.weighting.transform.orders

    def smooth(self, alm: np.ndarray) -> np.ndarray:
        """F a, in the place of `alm`."""
        alm *= self.orders.spread(self.window)
        return alm


class Octaves:
    """The terms that P adds to P₀. They take this rank's share of the a_lm, and are collective."""

    def __init__(self, experiment: Experiment, team: Team, octaves: Iterable[_Octave]) -> None:
        self._orders, self._octaves = Orders(experiment.lmax, team), list(octaves)

    @classmethod
    def of(cls, experiment: Experiment, team: Team) -> "Octaves":
        windows, found = _deep_windows(experiment), []
        for bumps in _bright_fields(experiment, team, FAINT):
            found += [*bumps.octaves(), *bumps.deep(windows)]
        return cls(experiment, team, found)

    @classmethod
    def beside(cls, experiment: Experiment, others: Sequence[Channel], team: Team) -> "Octaves":
        """For unknowns that are solved for together with those of other channels. None of these terms subtracts."""
        fields = _bright_fields(experiment, team, FAINT_BESIDE)
        return cls(experiment, team, (octave for bumps in fields for octave in bumps.octaves(others)))

    def add(self, total: np.ndarray, residual: np.ndarray) -> None:
        smoothed = (o.smooth(self._orders.cut(residual[o.field, None], o.orders.lmax)) for o in self._octaves)
        terms = apply_weightings([octave.weighting for octave in self._octaves], smoothed)
        for octave, term in zip(self._octaves, terms, strict=True):
            self._orders.add(total[octave.field, None], octave.smooth(term), octave.orders.lmax)


class OctavePreconditioner:
    """Symmetric and positive. It takes this rank's share of the a_lm, and is collective."""

    def __init__(self, experiment: Experiment, team: Team) -> None:
        self._uniform = isotropic.Isotropic(experiment.wiener_covariance(DEPTH * experiment.mean_weights), team)
        self._octaves = Octaves.of(experiment, team)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        result = self._uniform(residual)
        self._octaves.add(result, residual)
        return result


class _Bumps:
    """The terms of one field, up to the band limit of `orders`, in terms of the beamed sky S_l = B_l² C_l."""

    def __init__(self, experiment: Experiment, field: int, orders: Orders) -> None:
        self._field, self._top, self._wide = field, orders.lmax, orders.up_to(2 * orders.lmax)
        band, beam = slice(0, orders.lmax + 1), experiment.effective_beam[field]
        self._beam = np.maximum(beam[band], 1e-6 * beam.max())
        self._beams = experiment.beams[:, field, band] / self._beam
        self._precision = isotropic.inverse(experiment.spectrum)[field, field, band] / self._beam**2
        self._level = DEPTH * (experiment.inverse_noise()[field, band] / self._beam**2).max()
        self._weights = [self._moments(channel, channel.field_weight(field)) for channel in experiment.channels]

    def octaves(self, others: Sequence[Channel] = ()) -> Iterator[_Octave]:
        """From the finest."""
        kept = [self._kept_moments(channel) for channel in others]
        top, field = self._top, self._field
        betas = (WIDE_BETA, TOP_BETA)[int(self._level < DEPTH * self._precision[top]) :]
        windows = [_window(top, field, beta) for beta in betas]
        windows += [_window(top >> k, field, KAISER_BETA) for k in range(1, (top // SMALLEST_OCTAVE).bit_length())]
        for window, amplitude in zip(windows, _amplitudes(windows, self._precision, self._level), strict=True):
            if amplitude <= 0:
                continue
            lmax = len(window) - 1
            gain, sharpness = (TOP_GAIN, TOP_SHARPNESS) if lmax == top else (GAIN, SHARPNESS)
            modes = (2 * np.arange(lmax + 1) + 1) * window**2
            # For a bump, the data's part of A over the prior's, if the data were as P₀ has them.
            brightness = CAUTION * self._level * modes.sum() / (modes @ self._precision[: lmax + 1])
            grid = Grid.gauss_legendre(2 * lmax)
            depths = (np.clip(depth, 0, 1) for depth in self._depths(window, grid))
            variances = (gain * amplitude * (1 - d) / (1 + brightness * d) ** sharpness for d in depths)
            if kept:
                shares = self._seen(window, grid, [(each, np.ones_like(window)) for each in kept], 1.0)
                pairs = zip(variances, shares, strict=True)
                variances = (each * np.interp(share, [0, 1], [SHARED, 1]) for each, share in pairs)
            yield self._term(window / self._beam[: lmax + 1], grid, variances)

    def deep(self, windows: np.ndarray) -> Iterator[_Octave]:
        """The term that subtracts, if any ring needs it. Its D is above −1, so that P stays positive."""
        grid, bump = Grid.gauss_legendre(2 * self._top), _window(self._top, self._field, WIDE_BETA)
        deepest = np.zeros(grid.nrings)
        for band, depth in zip(Transform(grid, self._wide).bands, self._depths(bump, grid), strict=True):
            deepest[np.searchsorted(grid.origin, band.origin)] = np.maximum.reduceat(depth[0], band.start)
        needed = self._wide.team.sum(deepest) > TOO_DEEP
        if needed.any():
            grid, window = grid.select(needed | needed[::-1]), windows[self._field, : self._top + 1]
            yield self._term(window, grid, (1 / np.maximum(depth, 1) - 1 for depth in self._depths(bump, grid)))

    def _depths(self, window: np.ndarray, grid: Grid) -> Iterator[np.ndarray]:
        """The weight that the data give a bump at each pixel of this rank's bands, over that which P₀ assumes."""
        return self._seen(window, grid, zip(self._weights, self._beams, strict=True), self._level)

    def _seen(
        self, window: np.ndarray, grid: Grid, weights: Iterable[tuple[np.ndarray, np.ndarray]], level: float
    ) -> Iterator[np.ndarray]:
        """The sum of weights under a bump, each given by its moments and its beam, over that of an even `level`."""
        orders = self._wide.up_to(2 * (len(window) - 1))
        assumed = level * (2 * np.arange(len(window)) + 1) @ window**2 / (4 * np.pi)
        seen = orders.zeros(1)
        for weight, beam in weights:
            kernel = squared_kernel(window * beam[: len(window)], 2 if self._field else 0)
            seen += self._wide.cut(weight, orders.lmax) * orders.spread(kernel / assumed)
        return Transform(grid, orders).synthesis(seen)

    def _kept_moments(self, channel: Channel) -> np.ndarray:
        areas = channel.pixels.relative_areas() * np.float32(4 * np.pi / channel.pixels.per_sphere)
        return self._moments(channel, areas * (channel.field_weight(self._field) > 0))

    def _moments(self, channel: Channel, weight: np.ndarray) -> np.ndarray:
        return channel.view.rotation.share_to_sky(moments(channel.pixels.grid, weight[None], self._wide), self._wide)

    def _term(self, window: np.ndarray, grid: Grid, variances: Iterator[np.ndarray]) -> _Octave:
        transform = Transform(grid, self._wide.up_to(len(window) - 1))
        pairs = zip(transform.bands, variances, strict=True)
        weights = [(variance * band.pixel_areas()).astype(np.float32) for band, variance in pairs]
        return _Octave(self._field, window * (np.arange(len(window)) >= 2), Weighting(transform, weights))


def _bright_fields(experiment: Experiment, team: Team, faint: float) -> Iterator[_Bumps]:
    """Each field up to where its signal-to-noise ratio falls below `faint`, unless it is that faint at every l."""
    precisions = isotropic.diagonal_of(isotropic.inverse(experiment.spectrum))
    for field, precision in enumerate(() if experiment.is_isotropic else precisions):
        bright = np.flatnonzero((precision > 0) & (experiment.inverse_noise()[field] > faint * precision))
        if len(bright):
            yield _Bumps(experiment, field, Orders(min(max(int(bright[-1]), SMALLEST_OCTAVE), experiment.lmax), team))


def _deep_windows(experiment: Experiment) -> np.ndarray:
    """For each field, an F whose square is P₀ where the signal dominates, and never more than P₀."""
    covariance = experiment.wiener_covariance(DEPTH * experiment.mean_weights)
    precision = isotropic.inverse(covariance)
    windows = np.sqrt(DEPTH * experiment.inverse_noise()) * isotropic.diagonal_of(covariance)
    excess = np.linalg.eigvalsh(np.einsum("il,ijl,jl->lij", windows, precision, windows))[:, -1]
    return windows / np.sqrt(np.maximum(excess, 1))


def _window(lmax: int, field: int, beta: float) -> np.ndarray:
    """A bump's window. A pure E or B mode is compact on the sky only if it is the second derivative of a bump."""
    ell = np.arange(lmax + 1.0)
    window = np.i0(beta * np.sqrt(1 - ((ell + 0.5) / (lmax + 1)) ** 2))
    if field:
        window *= np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2)))
    return window / window.max()


def _amplitudes(windows: list[np.ndarray], precision: np.ndarray, level: float) -> np.ndarray:
    """The d_k ≥ 0 for which P₀ + Σ d_k F_k² is closest to S_l, the inverse of A deep inside a mask."""
    ell = np.arange(2, len(precision))
    design = np.array([np.pad(w**2, (0, len(precision) - len(w))) * precision for w in windows]).T[2:]
    design /= np.sqrt(ell)[:, None]
    target = level / (precision[2:] + level) / np.sqrt(ell)
    norms = np.linalg.norm(design, axis=0)
    # The ridge shares the work among neighbouring octaves: a sparse fit would leave gaps near the mask's edge.
    ridge = 0.3 * np.eye(len(windows))
    return nnls(np.vstack([design / norms, ridge]), np.concatenate([target, np.zeros(len(windows))]))[0] / norms
