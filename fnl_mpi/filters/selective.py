"""The filter for channels that each have their own range of l, or drop Fourier stripes.

At each l, x is that of the channels which use it: one solve for each set of them. A sharp edge inside a single solve
would take a thousand steps. Stripes are replaced by what the channels that keep theirs predict, or else by zero.
All this is linear, and the same for data and realizations, but it is not the inverse of their covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fnl_mpi.filters.base import Filter, Filtered
from fnl_mpi.filters.convergence import ErrorNorm
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.observation.view import View
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere import isotropic

# Channels by their numbers.
Subset = tuple[int, ...]


class Selective(Filter):
    """`make` gives the filter of an experiment whose channels use all their modes."""

    optimal = False

    def __init__(self, experiment: Experiment, make: Callable[[Experiment], Filter]) -> None:
        self._experiment, channels = experiment, experiment.channels
        views = [channel.view for channel in channels]
        self._windows, self._guide = _windows(views, experiment.lmax), _guide(views)
        self._striped = any(view.stripes for view in views)
        self._filters = {
            subset: make(
                replace(
                    experiment, channels=tuple(_unselective(channels[number], len(subset) > 1) for number in subset)
                )
            )
            for subset in solved_subsets(views, experiment.lmax)
        }
        # Large scales converge last, so a solve does not wait for those that it does not give. The guide gives all.
        for subset in self._windows.keys() - {self._guide}:
            system, lmin = self._filters[subset].system, int(self._windows[subset].argmax())
            self._filters[subset].norm = ErrorNorm(system.experiment, system.team, lmin=lmin)
        super().__init__(self._filters[max(self._filters, key=len)].system)

    def __call__(self, maps: Sequence[np.ndarray], *, tolerance: float | None = None) -> Filtered:
        def solve(subset: Subset) -> Filtered:
            return self._filters[subset]([maps[number] for number in subset], tolerance=tolerance)

        found = {self._guide: solve(self._guide)} if self._guide else {}
        if self._striped:
            sky = isotropic.Isotropic(self._experiment.spectrum)(found[self._guide].x) if self._guide else None
            maps = [self._destriped(*pair, sky) for pair in zip(self._experiment.channels, maps, strict=True)]
        found |= {subset: solve(subset) for subset in self._windows if subset not in found}
        errors = tuple(error for each in found.values() for error in each.errors)
        return Filtered(self._spliced(lambda subset: found[subset].x), errors)

    def response(self, alm: np.ndarray, *, tolerance: float | None = None) -> np.ndarray:
        # A solve's error is of second order in a·R a, but of first order once solves are spliced.
        tolerance = tolerance and tolerance / 2
        if not self._striped:
            return self._spliced(lambda subset: self._filters[subset].response(alm, tolerance=tolerance))
        sky = harmonics.zeros(self._experiment.nfield, self._experiment.lmax)
        harmonics.accumulate(sky, alm)
        maps = [channel.signal(sky, self.system.team.threads) for channel in self._experiment.channels]
        x = self(maps, tolerance=tolerance).x
        return harmonics.resize(x[: len(alm)], harmonics.lmax_of(alm))

    def _destriped(self, channel: Channel, maps: np.ndarray, sky: np.ndarray | None) -> np.ndarray:
        if sky is None or not channel.view.stripes:
            return channel.destriped(maps)
        predicted = channel.signal(sky, self.system.team.threads)
        predicted += channel.destriped(maps - predicted)
        return predicted

    def _spliced(self, x_of: Callable[[Subset], np.ndarray]) -> np.ndarray:
        return np.sum([harmonics.scale(x_of(subset), window) for subset, window in self._windows.items()], axis=0)


def solved_subsets(views: Sequence[View], lmax: int) -> list[Subset]:
    """The sets of channels that each take a solve."""
    return [subset for subset in dict.fromkeys([*_windows(views, lmax), _guide(views)]) if subset]


def _windows(views: Sequence[View], lmax: int) -> dict[Subset, np.ndarray]:
    """The multipoles that each set of channels gives."""
    used = np.array([view.uses(np.arange(lmax + 1)) for view in views]).T
    subsets = [tuple(np.flatnonzero(each).tolist()) for each in used]
    return {one: np.array([each == one for each in subsets]) for one in dict.fromkeys(subsets[2:]) if one}


def _guide(views: Sequence[View]) -> Subset:
    """The channels that predict the others' stripes."""
    whole = tuple(number for number, view in enumerate(views) if not view.stripes)
    return whole if len(whole) < len(views) else ()


def _unselective(channel: Channel, joined: bool) -> Channel:
    """Below lmin it yields to the channels that it is joined to, or at its edges a mismatch would leak to all l."""
    view = replace(channel.view.without_range(), stripes=None, doubted_below=channel.view.lmin if joined else None)
    return replace(channel, view=view)
