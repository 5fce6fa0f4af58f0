"""The paper's series, accelerated: conjugate gradients with the octave preconditioner."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fnl_mpi.filters.base import DEFAULT_MAX_STEPS, DEFAULT_TOLERANCE, Filtered, Solver
from fnl_mpi.filters.convergence import Monitor
from fnl_mpi.filters.octaves import OctavePreconditioner
from fnl_mpi.filters.system import System
from fnl_mpi.sphere import isotropic

_ADVICE = (
    "Check the noise level and its unit: the less noise, the harder the solve. For a map with almost no noise, "
    "state a larger one (1 μK per pixel, say). Otherwise raise filter.max_steps or filter.tolerance."
)
# The steps of a slow solve partly cancel: even in the hardest ones tried, they add up to under half their lengths.
ALIGNMENT = 0.5


class Step(NamedTuple):
    """The change of x in one step, and the step's two coefficients, which are also those of Lanczos' method."""

    change: np.ndarray
    alpha: float
    beta: float


def conjugate_gradients(
    system: System, precondition: Callable[[np.ndarray], np.ndarray], source: np.ndarray
) -> Iterator[Step]:
    """The steps towards x = C⁻¹ A⁻¹ b, from zero. They end only if the residual vanishes."""
    residual, dot = source.copy(), system.orders.dot
    direction = precondition(residual)
    energy, beta = dot(residual, direction), 0.0
    while energy != 0:
        image = system.curvature(direction)
        change = system.shared_prior(direction)
        image += change
        alpha = energy / dot(direction, image)
        change *= alpha
        yield Step(change, alpha, beta)
        image *= alpha
        residual -= image
        del change, image
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        beta = energy / previous
        direction *= beta
        direction += preconditioned
        del preconditioned


class Accelerated(Solver):
    """The optimal filter, for any mask and noise. It is linear only to within its tolerance."""

    def __init__(
        self, system: System, *, tolerance: float = DEFAULT_TOLERANCE, max_steps: int = DEFAULT_MAX_STEPS
    ) -> None:
        super().__init__(system)
        self.tolerance, self.max_steps = tolerance, max_steps
        system.prepare()
        self.precondition = OctavePreconditioner(system.experiment, system.team)

    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        return self._improve(np.zeros_like(source), source, tolerance)

    def _respond(self, sky: np.ndarray, tolerance: float) -> np.ndarray:
        """Starts from the solution for a whole sky with even noise, whose residual has no factor N⁻¹ C in it."""
        system, experiment = self.system, self.system.experiment
        wiener = isotropic.product(experiment.wiener_covariance(), isotropic.diagonal(experiment.inverse_noise()))
        start = isotropic.Isotropic(wiener, system.team)(sky)
        x, sky = system.shared_prior(start), sky - start
        del start
        return self._improve(x, system.curvature(sky) - x, tolerance).x

    def _improve(self, x: np.ndarray, residual: np.ndarray, tolerance: float) -> Filtered:
        monitor = Monitor(max(tolerance, self.tolerance), self.max_steps, _ADVICE, alignment=ALIGNMENT)
        for step in conjugate_gradients(self.system, self.precondition, residual):
            x += step.change
            if monitor.converged(self.norm.relative(step.change, x)):
                break
            del step
        return Filtered(x, tuple(monitor.errors))
