"""The filter for several channels with coloured noise: the sky and each channel's excess noise are solved for together.

The unknowns are stacked along the axis of fields, with the sky first.
"""

from collections.abc import Sequence

import numpy as np

from fnl_mpi.filters.accelerated import ALIGNMENT, conjugate_gradients
from fnl_mpi.filters.base import Filtered, Solver
from fnl_mpi.filters.convergence import Monitor
from fnl_mpi.filters.octaves import DEPTH, OctavePreconditioner
from fnl_mpi.filters.system import System
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.parallel import Team
from fnl_mpi.sphere import isotropic

# Where an excess is below this many times the white noise, its octaves cost more than the steps that they save.
FAINT_EXCESS = 2.0
_ADVICE = "Check each channel's noise spectrum and its unit. Otherwise raise filter.max_steps or filter.tolerance."


class JointSystem(System):
    """A and b for the sky a and the excesses e, where a channel sees a + e. Given a alone, `curvature` takes e = 0."""

    def __init__(self, white: Experiment, excesses: dict[int, np.ndarray], team: Team) -> None:
        super().__init__(white, team)
        self.excesses, nfield = excesses, white.nfield
        self.rows = {number: slice(nfield * place, nfield * (place + 1)) for place, number in enumerate(excesses, 1)}
        self.size = nfield * (1 + len(excesses))
        self.precision = _block_diagonal([isotropic.inverse(each) for each in (white.spectrum, *excesses.values())])
        self.shared_prior = isotropic.Isotropic(self.precision, team)

    def source(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        return self._stacked([channel.source(data) for channel, data in zip(self._channels, maps, strict=True)])

    def curvature(self, alm: np.ndarray) -> np.ndarray:
        terms, sky = [], alm[: self.experiment.nfield]
        for number, channel in enumerate(self._channels):
            seen = sky + alm[self.rows[number]] if number in self.rows and len(alm) == self.size else sky
            terms.append(channel.curvature(self.orders.cut(seen, channel.orders.lmax)))
        return self._stacked(terms)

    def _stacked(self, terms: list[np.ndarray]) -> np.ndarray:
        total = self.orders.zeros(self.size)
        total[: self.experiment.nfield] = self._total(terms)
        for number, rows in self.rows.items():
            self.orders.add(total[rows], terms[number], self._channels[number].orders.lmax)
        return total


class JointPreconditioner:
    """Octaves along several directions among the unknowns, plus the isotropic inverse of A.

    The directions are the sky alone, each excess alone, and the sky with a channel's excess undoing it. That channel
    does not see the last, so where it alone keeps the sky only the priors hold it. Those octaves save over half
    of the steps for ACT beside Planck.
    """

    def __init__(self, system: JointSystem) -> None:
        white, self._nfield = system.experiment, system.experiment.nfield
        sky, *units = np.eye(1 + len(system.excesses))
        ways, precision = dict(zip(system.excesses, units, strict=True)), system.precision.copy()
        self._parts = [(sky, OctavePreconditioner(white, system.team))]
        alone = [white.wiener_covariance(DEPTH * white.mean_weights)]
        for number, channel in enumerate(white.channels):
            own = Experiment((channel,), system.excesses.get(number, white.spectrum))
            data = own.inverse_noise(DEPTH * own.mean_weights) * (np.arange(white.lmax + 1) >= 2)
            seen = sky + ways.get(number, 0)
            precision += np.kron(np.outer(seen, seen)[..., None], isotropic.diagonal(data))
            if number in ways:
                both = isotropic.inverse(isotropic.inverse(white.spectrum) + isotropic.inverse(own.spectrum))
                others = Experiment(white.channels[:number] + white.channels[number + 1 :], both)
                self._parts += [
                    (ways[number], OctavePreconditioner(own, system.team, FAINT_EXCESS)),
                    (sky - ways[number], OctavePreconditioner(others, system.team, FAINT_EXCESS, channel)),
                ]
                alone.append(own.wiener_covariance(DEPTH * own.mean_weights))
        # The sky and the excesses have their own isotropic terms. The difference is not positive, so keep what is.
        parts = _block_diagonal(alone)
        scale = np.sqrt(isotropic.diagonal_of(parts))
        scale = scale[:, None] * scale
        rest = np.divide(isotropic.inverse(precision) - parts, scale, out=np.zeros_like(parts), where=scale > 0)
        values, vectors = np.linalg.eigh(rest.transpose(2, 0, 1))
        positive = np.einsum("lia,la,lja->ijl", vectors, np.maximum(values, 0), vectors)
        self._unseen = isotropic.Isotropic(positive * scale, system.team)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        result = self._unseen(residual)
        given, found = (each.reshape(len(each) // self._nfield, self._nfield, -1) for each in (residual, result))
        for direction, precondition in self._parts:
            places = np.flatnonzero(direction)
            term = precondition(np.einsum("p,pfi->fi", direction[places], given[places]))
            for place in places:
                found[place] += direction[place] * term
        return result


class Joint(Solver):
    optimal = False

    def __init__(self, system: JointSystem, *, tolerance: float, max_steps: int) -> None:
        super().__init__(system)
        self.tolerance, self.max_steps = tolerance, max_steps
        system.prepare()
        self.precondition = JointPreconditioner(system)

    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        x = self.system.orders.zeros(self.system.experiment.nfield)
        monitor = Monitor(max(tolerance, self.tolerance), self.max_steps, _ADVICE, alignment=ALIGNMENT)
        for step in conjugate_gradients(self.system, self.precondition, source):
            x += step.change[: len(x)]
            if monitor.converged(self.norm.relative(step.change[: len(x)], x)):
                break
        return Filtered(x, tuple(monitor.errors))


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    size = len(blocks[0])
    matrices = np.zeros((size * len(blocks), size * len(blocks), blocks[0].shape[-1]))
    for index, block in enumerate(blocks):
        rows = slice(size * index, size * (index + 1))
        matrices[rows, rows] = block
    return matrices
