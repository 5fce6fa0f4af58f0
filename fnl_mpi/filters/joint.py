"""The filter for several channels with coloured noise: it solves for what each of them sees.

A coloured channel sees u = a + e, the sky and its own excess noise. All white channels share one u = a. These views are
stacked along the axis of fields. Their covariance is Σ = 1 C 1ᵀ + diag(E), and x is the sum of the views of Σ⁻¹ u.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fnl_mpi.filters.accelerated import ALIGNMENT, conjugate_gradients
from fnl_mpi.filters.base import Filtered, Solver
from fnl_mpi.filters.convergence import Monitor
from fnl_mpi.filters.octaves import DEPTH, Octaves
from fnl_mpi.filters.system import System
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.parallel import Team
from fnl_mpi.sphere import isotropic

_ADVICE = "Check each channel's noise spectrum and its unit. Otherwise raise filter.max_steps or filter.tolerance."


class JointSystem(System):
    """A and b for the views. Given the sky alone, `curvature` takes it for every view."""

    def __init__(self, white: Experiment, excesses: dict[int, np.ndarray], team: Team) -> None:
        super().__init__(white, team)
        plain = [number for number in range(len(white.channels)) if number not in excesses]
        groups = [[number] for number in excesses] + [plain] * bool(plain)
        self._places = {number: place for place, group in enumerate(groups) for number in group}
        self.views = [replace(white, channels=tuple(white.channels[number] for number in group)) for group in groups]
        covariance = np.tile(white.spectrum, (len(groups), len(groups), 1))
        for place, excess in enumerate(excesses.values()):
            covariance[self.block(place)] += excess
        # Above its channels' band limit a view is absent.
        limits = np.repeat([max(channel.lmax for channel in view.channels) for view in self.views], white.nfield)
        present = np.arange(white.lmax + 1) <= limits[:, None]
        # C can exceed E by 10⁹. Through the root, the rounding of 1/E stays out of 1/C.
        whitening = isotropic.inverse(isotropic.root(covariance * present * present[:, None]))
        self.precision = isotropic.product(whitening.transpose(1, 0, 2), whitening)
        self.shared_prior = isotropic.Isotropic(self.precision, team)

    def block(self, place: int) -> tuple[slice, slice]:
        """One view's part of a matrix between all the unknowns."""
        rows = slice(self.experiment.nfield * place, self.experiment.nfield * (place + 1))
        return rows, rows

    def by_view(self, alm: np.ndarray) -> np.ndarray:
        """The same memory, as (view, field, coefficient)."""
        return alm.reshape(len(alm) // self.experiment.nfield, self.experiment.nfield, self.orders.size)

    def source(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        return self._stacked(channel.source(data) for channel, data in zip(self._channels, maps, strict=True))

    def curvature(self, alm: np.ndarray) -> np.ndarray:
        seen = np.broadcast_to(self.by_view(alm), (len(self.views), self.experiment.nfield, self.orders.size))
        return self._stacked(
            channel.curvature(self.orders.cut(seen[self._places[number]], channel.orders.lmax))
            for number, channel in enumerate(self._channels)
        )

    def _stacked(self, terms: Iterable[np.ndarray]) -> np.ndarray:
        total = self.orders.zeros(len(self.precision))
        for number, term in enumerate(terms):
            self.orders.add(self.by_view(total)[self._places[number]], term, self._channels[number].orders.lmax)
        return total


class JointPreconditioner:
    """The isotropic inverse of A, plus octaves for the sky, which moves all views alike, and for each view alone.

    Only the sky's terms subtract, and by less than the isotropic inverse holds along it, so the sum is positive.
    """

    def __init__(self, system: JointSystem) -> None:
        self._system, team = system, system.team
        data = np.concatenate([view.inverse_noise(DEPTH * view.mean_weights) for view in system.views])
        data *= isotropic.diagonal_of(system.precision) > 0
        self._uniform = isotropic.Isotropic(isotropic.inverse(system.precision + isotropic.diagonal(data)), team)
        self._sky, self._own = Octaves.of(system.experiment, team), []
        for place, view in enumerate(system.views):
            given_the_others = replace(view, spectrum=isotropic.inverse(system.precision[system.block(place)]))
            others = [channel for other in system.views if other is not view for channel in other.channels]
            self._own.append(Octaves.beside(given_the_others, others, team))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        result = self._uniform(residual)
        given, found = self._system.by_view(residual), self._system.by_view(result)
        sky = np.zeros_like(given[0])
        self._sky.add(sky, given.sum(axis=0))
        found += sky
        for octaves, total, own in zip(self._own, found, given, strict=True):
            octaves.add(total, own)
        return result


class Joint(Solver):
    optimal = False
    system: JointSystem

    def __init__(self, system: JointSystem, *, tolerance: float, max_steps: int) -> None:
        super().__init__(system)
        self.tolerance, self.max_steps = tolerance, max_steps
        system.prepare()
        self.precondition = JointPreconditioner(system)

    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        x = self.system.orders.zeros(self.system.experiment.nfield)
        monitor = Monitor(max(tolerance, self.tolerance), self.max_steps, _ADVICE, alignment=ALIGNMENT)
        for step in conjugate_gradients(self.system, self.precondition, source):
            change = self.system.by_view(step.change).sum(axis=0)
            x += change
            if monitor.converged(self.norm.relative(change, x)):
                break
        return Filtered(x, tuple(monitor.errors))
