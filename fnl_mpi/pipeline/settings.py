"""The settings of an analysis with their defaults resolved, and the fingerprints that stored files carry."""

from dataclasses import asdict, dataclass
from math import ceil
from typing import Any

import numpy as np

from fnl_mpi.config import Config, EstimatorSettings, FilterSettings, MonteCarloSettings, ParallelSettings
from fnl_mpi.config.settings import MIN_REALIZATIONS
from fnl_mpi.filters.base import DEFAULT_TOLERANCE
from fnl_mpi.inputs.shapes import defined_shapes
from fnl_mpi.store.records import Fingerprint
from fnl_mpi.theory.cosmology import Cosmology
from fnl_mpi.theory.shapes import Shape, select_shapes, shape_digest, shape_names

DEFAULT_ACCURACY = 0.07
FIRST_ROUND = 16
MOST_SOLVED_SHAPES = 5
# In the fingerprint of every realization that is not plain.
TWINS_KEY = "montecarlo.twins"


@dataclass(frozen=True)
class Settings:
    """All but the data. `shapes` takes the place of the estimator's, since it may hold the user's own.

    defined: every [[shape]], in use or not.
    plain, reshaped: the output folder holds realizations with no twins, or skies that were filtered for other shapes.
    exact: every channel has white noise and uses all its modes. splits: how many each channel has.
    joined: how many channels each solve of one sky takes, once the inputs are read.
    """

    cosmology: Cosmology
    estimator: EstimatorSettings
    filter: FilterSettings
    montecarlo: MonteCarloSettings
    parallel: ParallelSettings
    shapes: tuple[str | Shape, ...]
    defined: tuple[Shape, ...] = ()
    plain: bool = False
    reshaped: bool = False
    exact: bool = True
    splits: tuple[int, ...] = ()
    joined: tuple[int, ...] = ()

    @classmethod
    def of(cls, config: Config) -> "Settings":
        sections, defined = (
            (config.estimator, config.filter, config.montecarlo, config.parallel),
            defined_shapes(config.shape),
        )
        splits = tuple(len(channel.splits) for channel in config.channel)
        shapes = select_shapes(config.estimator.shapes, defined)
        return cls(config.cosmology, *sections, shapes, defined, splits=splits)

    @property
    def accuracy(self) -> float | None:
        """The `linear_error` to reach, in σ, or None where the count is fixed."""
        return (self.montecarlo.accuracy or DEFAULT_ACCURACY) if self.montecarlo.count is None else None

    @property
    def expected_count(self) -> int:
        """The count, or about what the accuracy will take. Twins do little for a filter that is not optimal."""
        if self.accuracy is None:
            return self.montecarlo.count or 0
        return max(FIRST_ROUND, 4 * ceil((0.08 if self.solves else 0.5) / self.accuracy**2 / 4))

    def responds(self, index: int) -> bool:
        """Whether a realization gets the second solve for F. Cross pairs serve where those would be many, or new."""
        whole, chosen = self.used[:, 2:].all(), self.montecarlo.fisher_count
        if not self.optimal:
            return True
        if whole and (self.reshaped or (chosen is None and len(self.shapes) > MOST_SOLVED_SHAPES)):
            return False
        return index < chosen if chosen else index < MIN_REALIZATIONS or index % (8 if whole else 2) == 0

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """lmin and lmax of T, and of E if it is used."""
        e = self.estimator
        return [(e.lmin, e.lmax), (e.lmin_e or e.lmin, e.lmax_e or e.lmax)][: len(e.fields)]

    @property
    def used(self) -> np.ndarray:
        """Which multipoles of each field enter the estimator: (1 or 2, lmax + 1)."""
        ell = np.arange(self.estimator.lmax + 1)
        return np.array([(ell >= low) & (ell <= high) for low, high in self.ranges])

    @property
    def steps(self) -> tuple[int, ...]:
        """The smaller lmax at which f_NL is also given: by default a quarter, a half and three quarters of lmax."""
        e = self.estimator
        steps = [e.lmax * quarters // 4 for quarters in (1, 2, 3)] if e.lmax_steps is None else e.lmax_steps
        smallest = 2 * e.lmin + 4 if e.lmax_steps is None else 0
        return tuple(sorted({step for step in steps if smallest <= step < e.lmax}))

    @property
    def differences(self) -> int:
        """How many independent draws of the noise all channels with splits can give."""
        return min((count - 1 for count in self.splits if count), default=0)

    @property
    def optimal(self) -> bool:
        """Whether x is the inverse-covariance filtered sky."""
        return self.solves and self.exact

    @property
    def solves(self) -> bool:
        """Whether the filter runs to a tolerance."""
        return self.filter.method in ("optimal", "series") and self.filter.order is None

    def of_templates(self) -> dict[str, Any]:
        """The settings that the spectrum, the band limit and the templates depend on."""
        values: dict[str, Any] = {f"cosmology.{key}": value for key, value in asdict(self.cosmology).items()}
        values["estimator.fields"] = self.estimator.fields
        values["estimator.shapes"] = ", ".join(shape_names(self.shapes))
        for suffix, (low, high) in zip(("", "_e"), self.ranges, strict=False):
            values |= {f"estimator.lmin{suffix}": low, f"estimator.lmax{suffix}": high}
        for shape in self.shapes:
            if isinstance(shape, Shape):
                values[f"shape {shape.name}"] = shape_digest(shape, self.cosmology)
        return values | {"filter.lmax": self.filter.lmax or "automatic"}

    def of_realizations(self) -> dict[str, Any]:
        """The settings that a realization depends on. The count and the parallel layout are not among them."""
        values = self.of_templates() | {"estimator.lmax_steps": list(self.steps), "filter.method": self.filter.method}
        if self.montecarlo.lensed:
            values["montecarlo.lensed"] = True
        if self.differences:
            values["channel.splits"] = list(self.splits)
        if self.solves:
            values["filter.tolerance"] = self.filter.tolerance or DEFAULT_TOLERANCE
            values["montecarlo.fisher_count"] = self.montecarlo.fisher_count or "automatic"
        elif self.filter.order is not None:
            values["filter.order"] = self.filter.order
        return values | {"montecarlo.seed": self.montecarlo.seed} | ({} if self.plain else {TWINS_KEY: True})


def fingerprint(values: dict[str, Any]) -> Fingerprint:
    return {key: str(value) for key, value in values.items()}
