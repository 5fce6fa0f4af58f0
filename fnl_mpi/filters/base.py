"""What every filter does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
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
        self.norm = ErrorNorm(system.experiment)

    def __call__(self, maps: Sequence[np.ndarray]) -> Filtered:
        """Q d, from each channel's maps in μK."""
        with _serial_blas():
            return self.solve(self.system.source(maps))

    def response(self, alm: np.ndarray) -> np.ndarray:
        """R a = Q Y B a, at the band limit of `alm`, which may hold T and E alone."""
        sky = harmonics.zeros(self.system.experiment.nfield, self.system.experiment.lmax)
        harmonics.accumulate(sky, alm)
        with _serial_blas():
            x = self.solve(self.system.curvature(sky)).x
        return harmonics.resize(x[: len(alm)], harmonics.lmax_of(alm))

    @abstractmethod
    def solve(self, source: np.ndarray) -> Filtered:
        """x, from the source b."""


def _serial_blas() -> AbstractContextManager[object]:
    """BLAS does only dot products in a solve, and its idle threads would spin on the cores that ducc0 needs."""
    return _blas_pools().limit(limits=1)


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
