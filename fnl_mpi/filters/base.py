"""What every filter does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from fnl_mpi.filters.convergence import ErrorNorm
from fnl_mpi.filters.system import System
from fnl_mpi.sphere import alm as harmonics

DEFAULT_TOLERANCE = 2e-3
DEFAULT_MAX_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Filtered:
    """x in 1/μK, and the estimate of its relative error after each step (none for a filter of fixed order)."""

    x: np.ndarray
    errors: tuple[float, ...] = ()


class Filter(ABC):
    """A linear map Q from the data to the filtered sky x.

    `optimal` says that x is the inverse-covariance filtered sky, so that its covariance equals its response R.
    """

    optimal = True

    def __init__(self, system: System) -> None:
        self.system = system
        self.norm = ErrorNorm(system.experiment, system.team)

    @abstractmethod
    def __call__(self, maps: Sequence[np.ndarray], *, tolerance: float | None = None) -> Filtered:
        """Q d, from each channel's maps in μK. Conjugate gradients stop at the looser of their tolerance and this."""

    @abstractmethod
    def response(self, alm: np.ndarray, *, tolerance: float | None = None) -> np.ndarray:
        """R a = Q Y B a, at the band limit of `alm`, which may hold T and E alone."""


class Solver(Filter):
    """A filter that needs only the source b of its system."""

    def __call__(self, maps: Sequence[np.ndarray], *, tolerance: float | None = None) -> Filtered:
        with _serial_blas():
            filtered = self.solve(self.system.source(maps), tolerance or 0.0)
        return replace(filtered, x=self.system.orders.gather(filtered.x))

    def response(self, alm: np.ndarray, *, tolerance: float | None = None) -> np.ndarray:
        orders, lmax = self.system.orders, harmonics.lmax_of(alm)
        sky = orders.zeros(self.system.experiment.nfield)
        orders.add(sky[: len(alm)], orders.up_to(lmax).share(alm), lmax)
        with _serial_blas():
            x = self._respond(sky, tolerance or 0.0)
        return orders.up_to(lmax).gather(orders.cut(x[: len(alm)], lmax))

    @abstractmethod
    def solve(self, source: np.ndarray, tolerance: float = 0.0) -> Filtered:
        """This rank's share of x, from that of the source b."""

    def _respond(self, sky: np.ndarray, tolerance: float) -> np.ndarray:
        return self.solve(self.system.curvature(sky), tolerance).x


def _serial_blas() -> AbstractContextManager[object]:
    """BLAS does only dot products in a solve, and its idle threads would spin on the cores that ducc0 needs."""
    return _blas_pools().limit(limits=1)


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
