"""Which cubic statistics an analysis measures, and in which order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fnl_mpi.theory.template import Template


@dataclass(frozen=True, eq=False)
class Design:
    """The signals are the fitted shapes, followed by lensing if it is not one of them.

    The statistics are one for each signal, and then each fitted shape cut at each lmax in `steps`.

    `uncut` holds the signals again with every multipole from 2 to lmax, if lmin or the range of E leaves some out.
    The true sky has those triangles too, and a mask or uneven noise couples them into the range that is used. For a
    filter with coloured noise or cut modes, whose F is measured from the signal's side, they reach above lmax too.

    `plain` realizations are those of format 1: they have no twins, and their gradients start at L = 2.
    """

    signals: tuple[Template, ...]
    nfit: int
    steps: tuple[int, ...] = ()
    uncut: tuple[Template, ...] = ()
    plain: bool = False

    @cached_property
    def statistics(self) -> list[Template]:
        cut = [template.truncated(step) for template in self.signals[: self.nfit] for step in self.steps]
        return [template if self.plain else _from_zero(template) for template in (*self.signals, *cut)]

    @property
    def estimated(self) -> list[int]:
        """The statistics that are measured on maps: all but lensing, unless it is fitted."""
        return [index for index, parent in enumerate(self.parents) if parent < self.nfit]

    @property
    def parents(self) -> np.ndarray:
        """For each statistic, the signal that it is meant to measure."""
        return np.concatenate([np.arange(len(self.signals)), np.repeat(np.arange(self.nfit), len(self.steps))])

    def cuts_of(self, shape: int) -> range:
        """The statistics that are this fitted shape at the lmax of each step."""
        first = len(self.signals) + shape * len(self.steps)
        return range(first, first + len(self.steps))

    @property
    def lensing(self) -> int | None:
        return next((index for index, signal in enumerate(self.signals) if signal.name == "lensing"), None)

    @property
    def lmax(self) -> int:
        return self.signals[0].lmax

    @property
    def nfield(self) -> int:
        return self.signals[0].factors.shape[1]


def _from_zero(template: Template) -> Template:
    """The factors' first values, repeated at l = 0 and 1.

    x is zero there, so K stays as it is. But g gains the monopole and dipole of the small-scale power.
    """
    factors = template.factors.copy()
    factors[..., :2] = factors[..., factors.any(axis=(0, 1)).argmax(), None]
    return replace(template, factors=factors)
