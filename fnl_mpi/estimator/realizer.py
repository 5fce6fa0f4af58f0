"""Making realizations: the Monte Carlo's unit of work."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fnl_mpi.estimator.cubic import Cubic
from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.differences import at_low_l
from fnl_mpi.estimator.large_scales import LargeScalePower, PowerModulation
from fnl_mpi.estimator.realization import Realization
from fnl_mpi.estimator.twin import Twin
from fnl_mpi.filters.base import Filter
from fnl_mpi.observation.draws import gaussian_sky, noise_map, observe, stream
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.observation.lensing import Lens
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere import isotropic

PURPOSE = "montecarlo"
# R g is only ever multiplied by another g, and this gives that product to about 0.1%.
RESPONSE_TOLERANCE = 0.02


class Realizer:
    """Makes realizations with one filter. All ranks of the filter's team call it together.

    `experiment` is the true model of the data; a baseline filter assumes another. With a `lens` each sky gets a
    lensed partner, and the noise of the `split` channels is also filtered alone.
    """

    def __init__(
        self,
        experiment: Experiment,
        sky_filter: Filter,
        design: Design,
        *,
        lens: Lens | None = None,
        split: Collection[int] = (),
    ) -> None:
        self._lens, self._split = lens, split
        self.experiment, self.filter, self.design = experiment, sky_filter, design
        self._team = sky_filter.system.team
        self._cubic = Cubic(design.statistics, self._team)

    def from_maps(self, maps: Sequence[np.ndarray]) -> Realization:
        filtered = self.filter(maps)
        x = harmonics.resize(filtered.x, self.design.lmax)
        return self._measured(x, harmonics.power(x), len(filtered.errors))

    def remeasured(self, solved: Realization) -> Realization:
        """A sky that was filtered for other shapes."""
        return self._measured(solved.x.astype(np.complex128), solved.power, solved.steps)

    def gaussian(self, seed: int, index: int, *, respond: bool, solved: Realization | None = None) -> Realization:
        """Realization `index` of the model. `respond` adds the second solve, and `solved` spares the first."""
        sky = gaussian_sky(self.experiment.spectrum, stream(seed, PURPOSE, index, "signal"))
        channels, threads = self.experiment.channels, self._team.threads
        keys: dict[str, Any] = {"seed": seed, "purpose": PURPOSE, "index": index, "threads": threads}
        result = self.remeasured(solved) if solved else self.from_maps(observe(sky, channels, **keys))
        if self._lens:
            lensed = self._lens(sky, stream(seed, PURPOSE, index, "lens"), threads)
            result = replace(result, lensed=self.from_maps(observe(lensed, channels, **keys)))
            del lensed
        if self._split:
            noise = (noise_map(each, number, **keys) * (number in self._split) for number, each in enumerate(channels))
            x = harmonics.resize(self.filter(list(noise)).x, self.design.lmax)
            result = replace(result, noise=_single([at_low_l(g) for g in self._twin_cubic.gradients(x)]))
        result = replace(result, control=np.array([self._sky_control(sky)]))
        if respond:
            result = self._with_responses(result, sky)
        if self.design.plain:
            return result
        white = self._twin.white(sky, seed, PURPOSE, index)
        twin = self._twin.sky(white, stream(seed, PURPOSE, index, "twin"))
        control = np.append(result.control, self._power_control(white))
        gradients = _single(self._twin_cubic.gradients(twin))
        return replace(result, control=control, twin=_single([twin]), twin_gradients=gradients)

    def _measured(self, x: np.ndarray, power: np.ndarray, steps: int) -> Realization:
        gradients = self._cubic.gradients(x)
        cubic = np.array([harmonics.dot(x, gradient) / 3 for gradient in gradients])
        (single,) = _single([x[: self.design.nfield]])
        return Realization(x=single, cubic=cubic, gradients=_single(gradients), power=power, steps=steps)

    def _with_responses(self, result: Realization, sky: np.ndarray) -> Realization:
        left_out = []
        if self.filter.optimal:
            signals = result.gradients[: self.design.nfit]
            if self.design.uncut:
                uncut = self._signal_cubic.gradients(result.x)
                left_out = [whole - cut for whole, cut in zip(uncut, result.gradients, strict=False)]
        else:
            signals = self._signal_cubic.gradients(
                isotropic.Isotropic(isotropic.inverse(self.experiment.spectrum))(sky)
            )
        respond = partial(self.filter.response, tolerance=None if self.design.plain else RESPONSE_TOLERANCE)
        responses, leaks = (
            _single([harmonics.resize(respond(g), self.design.lmax) for g in each]) for each in (signals, left_out)
        )
        return replace(result, responses=responses, leaks=leaks)

    @cached_property
    def _signal_cubic(self) -> Cubic:
        return Cubic(self.design.uncut or self.design.signals, self._team)

    @cached_property
    def _twin(self) -> Twin:
        return Twin(self.experiment, self.design.nfield, self.design.lmax, self._team.threads)

    @cached_property
    def _twin_cubic(self) -> Cubic:
        return Cubic([self.design.statistics[index] for index in self.design.estimated], self._team)

    @cached_property
    def _sky_control(self) -> LargeScalePower:
        return LargeScalePower(self.experiment)

    @cached_property
    def _power_control(self) -> PowerModulation:
        return PowerModulation(self._twin)


def _single(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [array.astype(np.complex64) for array in arrays]
