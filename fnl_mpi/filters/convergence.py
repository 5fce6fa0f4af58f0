"""How far an iteration still is from x, and when to give up."""

import numpy as np

from fnl_mpi.errors import ConvergenceError
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.sphere import isotropic
from fnl_mpi.sphere.orders import Orders

# An iteration has stalled if this many steps have not lowered its error by a fifth.
PATIENCE = 150
ROUNDING = 1e-14


class ErrorNorm:
    """The two norms of a filtered sky: every mode alike, and every octave of l alike.

    Large scales converge last and carry the local signal, but are too few to show in the first norm.
    Multipoles below `lmin` do not count. Given a team, it takes this rank's share of the sky, and is collective.
    """

    def __init__(self, experiment: Experiment, team: Team = SERIAL, *, lmin: int = 0) -> None:
        variance = isotropic.diagonal_of(experiment.inverse_covariance)
        whitening = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 1e-100)
        whitening[:, :lmin] = 0
        self._weights = [whitening, whitening / (np.arange(experiment.lmax + 1) + 0.5) ** 2]
        self._orders = Orders(experiment.lmax, team)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._norms([x])[0]

    def relative(self, change: np.ndarray, x: np.ndarray) -> float:
        """The size of `change` over that of `x`, in the norm that makes it larger."""
        of_change, of_x = self._norms([change, x])
        return float(np.max(of_change / np.maximum(of_x, np.finfo(float).tiny)))

    def _norms(self, skies: list[np.ndarray]) -> np.ndarray:
        weights, sums = [self._orders.spread(weight) for weight in self._weights], []
        for sky in skies:
            squares = np.square(sky.real)
            squares += np.square(sky.imag)
            squares[:, self._orders.zonal] /= 2
            sums.append([2 * np.vdot(weight, squares) for weight in weights])
        return np.sqrt(self._orders.team.sum(np.array(sums)))


class Monitor:
    """Estimates the error of x as the sum of all the steps still to come, from the rate at which steps shrink.

    Beyond the length of the last step, only the share `alignment` of that sum counts.
    Its inputs are sums over the team, so all ranks leave the loop at the same step.
    """

    def __init__(self, tolerance: float, max_steps: int, advice: str, *, alignment: float = 1.0) -> None:
        self.errors: list[float] = []
        self._tolerance, self._max_steps, self._advice = tolerance, max_steps, advice
        self._alignment = alignment
        self._changes: list[float] = []

    def converged(self, change: float, *, at_least: float = 0.0) -> bool:
        """Take the relative size of the last step. `at_least` is a floor under the estimate of the error."""
        if not np.isfinite(change):
            raise ConvergenceError(f"The filter diverged at step {len(self.errors) + 1}. {self._advice}")
        self._changes.append(change)
        self.errors.append(change if change < ROUNDING else max(self._steps_to_come(), at_least))
        if self.errors[-1] <= self._tolerance:
            return True
        stalled = len(self.errors) > PATIENCE and min(self._changes[-PATIENCE:]) > 0.8 * min(self._changes[:-PATIENCE])
        if stalled or len(self.errors) >= self._max_steps:
            raise ConvergenceError(
                f"The filter {'stalled' if stalled else 'did not converge'}: after {len(self.errors)} steps its error "
                f"may be {self.errors[-1]:.2g}, above the tolerance of {self._tolerance:g}. {self._advice}"
            )
        return False

    def _steps_to_come(self) -> float:
        if len(self._changes) < 3:
            return 1.0
        recent = np.log(self._changes[-max(4, len(self._changes) // 2) :])
        slope, fitted_last = np.polyfit(np.arange(1 - len(recent), 1), recent, 1)
        if slope >= 0:
            return 1.0
        lengths = 1 / np.expm1(-slope)
        lengths = min(lengths, 1 + self._alignment * (lengths - 1))
        return float(min(1.0, np.exp(max(fitted_last, recent[-2:].mean())) * lengths))
