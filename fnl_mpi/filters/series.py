"""The series of Yu & Lu (2008), as the iteration s ← s + P₀ (b − A s) with P₀ = (1/C_l + B_l²/n)⁻¹.

Order 0 is T_lm = n b_lm. Written so, the fixed point is exact although HEALPix quadrature is not.
"""

import logging
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fnl_mpi.errors import ConvergenceError
from fnl_mpi.filters.accelerated import conjugate_gradients
from fnl_mpi.filters.base import DEFAULT_MAX_STEPS, DEFAULT_TOLERANCE, Filtered, Solver
from fnl_mpi.filters.convergence import Monitor
from fnl_mpi.filters.system import System
from fnl_mpi.observation.draws import gaussian_sky
from fnl_mpi.sphere import isotropic

logger = logging.getLogger(__name__)

# The series converges if every eigenvalue of P₀ A is below 2. This leaves a margin, and a useful rate.
SAFE_EIGENVALUE = 1.85
LANCZOS_STEPS = 25
_ADVICE = 'Use filter.method = "optimal", which handles masks and very uneven noise.'


def series_terms(system: System, uniform: isotropic.Isotropic, source: np.ndarray) -> Iterator[np.ndarray]:
    """The terms of x, from order 0, for P₀ = `uniform`."""
    residual = source.copy()
    while True:
        step = uniform(residual)
        term = system.shared_prior(step)
        yield term
        residual -= term
        residual -= system.curvature(step)


def largest_eigenvalue(system: System, weights: np.ndarray) -> float:
    """The largest eigenvalue of P₀ A, by Lanczos' method, when P₀ has 1/σ² = `weights`."""
    covariance = system.experiment.wiener_covariance(weights)
    start, uniform = _test_sky(system, isotropic.inverse(covariance)), isotropic.Isotropic(covariance, system.team)
    coefficients, left = [], 1.0
    for step in islice(conjugate_gradients(system, uniform, start), LANCZOS_STEPS):
        left *= step.beta or 1.0
        if left < 1e-24:
            break
        coefficients.append((step.alpha, step.beta))
    alpha, beta = np.array(coefficients).T
    return float(eigvalsh_tridiagonal(1 / alpha + beta / np.roll(alpha, 1), np.sqrt(beta[1:]) / alpha[:-1])[-1])


def _test_sky(system: System, spectrum: np.ndarray) -> np.ndarray:
    """This rank's share of a sky that is the same in every run."""
    return system.orders.share(gaussian_sky(spectrum, np.random.default_rng(0)))


class TruncatedSeries(Solver):
    """The series cut after a fixed order: exactly linear, and not optimal.

    `weights` is P₀'s 1/σ² for each channel and field. The paper's is the mean over the kept pixels.
    """

    optimal = False

    def __init__(self, system: System, order: int, *, weights: np.ndarray | None = None) -> None:
        super().__init__(system)
        self.order = order
        self._uniform = isotropic.Isotropic(system.experiment.wiener_covariance(weights), system.team)
        self.growth = largest_eigenvalue(system, system.experiment.mean_weights) - 1 if order else 0.0
        if self.growth > 1:
            self._check_divergence()

    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        x = np.zeros_like(source)
        for term in islice(series_terms(self.system, self._uniform, source), self.order + 1):
            x += term
        return Filtered(x)

    def _check_divergence(self) -> None:
        """Refuse an order at which the terms already grow. A fixed test sky makes the verdict the same for all data."""
        source = self.system.curvature(_test_sky(self.system, self.system.experiment.spectrum))
        terms = islice(series_terms(self.system, self._uniform, source), self.order + 1)
        sizes = [self.norm(term) for term in terms]
        cause = f"With the paper's σ the series diverges for this noise, by up to {self.growth:.2g} times per order"
        if not (sizes[-1] <= sizes[-2]).all():
            raise ConvergenceError(
                f"{cause}, and its terms already grow at order {self.order}. Remove filter.order to run to a "
                'tolerance with a σ that converges, or use filter.method = "optimal".'
            )
        logger.warning("%s. Order %d is still unbiased, but it is not close to optimal.", cause, self.order)


class Series(Solver):
    """The series summed to a tolerance, with the paper's σ, or a smaller one where that would diverge."""

    def __init__(
        self, system: System, *, tolerance: float = DEFAULT_TOLERANCE, max_steps: int = DEFAULT_MAX_STEPS
    ) -> None:
        super().__init__(system)
        self.tolerance, self.max_steps = tolerance, max_steps
        experiment = system.experiment
        self.weight_ratio = 1.0
        while (top := largest_eigenvalue(system, self.weight_ratio * experiment.mean_weights)) > SAFE_EIGENVALUE:
            self.weight_ratio *= 1.1 * top / SAFE_EIGENVALUE
        if self.weight_ratio > 1:
            logger.warning(
                "With the paper's σ the series would diverge, or barely converge: the noise is too uneven. "
                "Using %.2f times that σ, which converges to the same T_lm.",
                self.weight_ratio**-0.5,
            )
        covariance = experiment.wiener_covariance(self.weight_ratio * experiment.mean_weights)
        self._uniform = isotropic.Isotropic(covariance, system.team)
        # A is at least what it would be if every pixel had the lowest weight. That bounds the slowest rate from below.
        lowest = np.array([[c.depth(f).min() for f in range(c.nfield)] for c in experiment.channels])
        rates = isotropic.product(covariance, isotropic.inverse(experiment.wiener_covariance(lowest)))
        self._slowest = float(np.linalg.eigvals(rates[..., 2:].transpose(2, 0, 1)).real.min())

    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        x = np.zeros_like(source)
        monitor = Monitor(self.tolerance, self.max_steps, _ADVICE)
        for term in series_terms(self.system, self._uniform, source):
            x += term
            # Modes in a mask move so slowly that small terms alone would pass for convergence.
            change = self.norm.relative(term, x)
            if monitor.converged(change, at_least=min(1.0, change / self._slowest)):
                break
        return Filtered(x, tuple(monitor.errors))
