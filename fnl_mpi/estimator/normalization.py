"""From realizations to the linear term, the normalization and the error bar of f_NL = (K[x] − ḡ·x) / F."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.realization import Realization, numbered
from fnl_mpi.estimator.response import FEWEST_FOR_CONTROL, Mean, controlled_mean, two_phase_mean
from fnl_mpi.filters.experiment import Experiment
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere import isotropic
from fnl_mpi.theory.fisher import fisher_matrix

# Called once for each pass, so that only one realization need be in memory.
Stream = Callable[[], Iterable[Realization]]


@dataclass(frozen=True, eq=False)
class Normalization:
    """All that turns a filtered map into estimates. Its arrays run over the design's statistics and signals.

    linear: ḡ of each statistic, or nothing.
    response, response_error: (nstatistic, nsignal), F and its Monte Carlo error.
    covariance: (nstatistic, nstatistic), of K − ḡ·x. Only the fitted shapes have entries off the diagonal.
    variance_source: "isotropic", "fisher", "scatter" (of the realizations) or "simulations" (the user's).
    null, null_cubic: (count, nstatistic), K − ḡ·x and K of the skies behind ḡ, each left out of its own ḡ.
    power, power_scatter: (nfield, lmax + 1), the mean power of x in those skies, and its standard deviation.
    model_power: the same mean for the model itself, which differs if the skies are the user's.
    history: (n, nfit), each fitted shape's F after 1, 2, … of the `count` realizations.
    """

    linear: list[np.ndarray]
    response: np.ndarray
    response_error: np.ndarray
    covariance: np.ndarray
    variance_source: str
    null: np.ndarray
    null_cubic: np.ndarray
    power: np.ndarray
    power_scatter: np.ndarray
    model_power: np.ndarray
    history: np.ndarray
    count: int
    fisher_count: int

    def sigma(self, shape: int) -> float:
        """The error of a shape that is fitted alone."""
        return float(np.sqrt(self.covariance[shape, shape]) / abs(self.response[shape, shape]))

    @property
    def sigma_relative_error(self) -> float:
        """That of a σ which is the scatter of the null skies. Otherwise σ is as well known as √F."""
        return (2 * (len(self.null) - 1)) ** -0.5 if self.variance_source in ("scatter", "simulations") else 0.0

    def to_record(self) -> dict[str, Any]:
        record = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "linear"}
        return record | {f"linear/{index}": alm for index, alm in enumerate(self.linear)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Normalization":
        values = {item.name: record[item.name] for item in fields(cls) if item.name != "linear"}
        return cls(linear=numbered(record, "linear"), **values)


def isotropic_normalization(design: Design, experiment: Experiment, inverse_covariance: np.ndarray) -> Normalization:
    """No linear term, and F of a whole sky with even noise, times the sky fraction."""
    fisher = fisher_matrix(design.statistics, inverse_covariance) * experiment.sky_fractions[0]
    response = fisher[:, : len(design.signals)]
    power = isotropic.diagonal_of(experiment.inverse_covariance)[:, : design.lmax + 1]
    power = power * experiment.sky_fractions[:, None]
    null, history = np.zeros((0, len(fisher))), np.zeros((0, design.nfit))
    return Normalization(
        [], response, 0 * response, fisher, "isotropic", null, null, power, 0 * power, power, history, 0, 0
    )


def monte_carlo_normalization(
    design: Design, realizations: Stream, inverse_covariance: np.ndarray, *, optimal: bool
) -> Normalization:
    """The normalization from Gaussian realizations of the model, at least two of which have the second solve.

    For the optimal filter the variance of f_NL is (1 + 3/N) / F, where 3/N is the noise of ḡ. For any other it is
    the scatter of the realizations.
    """
    means = _Means(realizations)
    samples = _Samples(design, means, isotropic.Isotropic(inverse_covariance) if optimal else None)
    null = _null(means, (samples.add(realization) for realization in realizations()))
    nfit, diagonal = design.nfit, np.arange(design.nfit)
    exact, control = np.array(samples.exact), np.array(samples.control)
    if optimal:
        paired, proxies = np.array(samples.paired), np.array(samples.proxy)
        ratio = exact[:, diagonal, diagonal].sum(axis=0) / paired[:, diagonal, diagonal].sum(axis=0)
        # Lensing has no second solve of its own, so it borrows the ratio of the shape that it is paired with.
        own_ratio = np.array([ratio[parent] if parent < nfit else np.nan for parent in design.parents])
        ratios = np.sqrt(np.where(np.isnan(own_ratio)[:, None], ratio, own_ratio[:, None]) * ratio)
        response = _symmetric(two_phase_mean(exact, paired, controlled_mean(proxies, control), ratios), design)
        variances = controlled_mean(np.array(samples.own), control).value * np.nan_to_num(own_ratio, nan=ratio[0])
        covariance = np.diag(variances)
        covariance[:nfit, :nfit] = response.value[:nfit, :nfit]
        covariance *= 1 + 3 / means.count
        history = _running_mean(proxies[:, diagonal, diagonal] * ratio, control)
        if samples.leaks:
            # It adds to the response, but not to the variance.
            leak = controlled_mean(np.array(samples.leaks), np.zeros(len(samples.leaks)))
            response = Mean(response.value + leak.value, np.hypot(response.error, leak.error))
            history += leak.value[diagonal, diagonal]
    else:
        response, covariance = controlled_mean(exact, control), np.atleast_2d(np.cov(null.T))
        history = _running_mean(exact[:, diagonal, diagonal], control)
    return Normalization(
        means.gradients,
        response.value,
        response.error,
        covariance,
        "fisher" if optimal else "scatter",
        null,
        np.array(means.cubic),
        means.power,
        means.power_scatter,
        means.power,
        history,
        means.count,
        means.responding,
    )


def with_simulations(normalization: Normalization, simulations: Stream) -> Normalization:
    """Take the linear term and the scatter from the user's skies. F stays: it does not depend on the true noise."""
    means = _Means(simulations)
    null = _null(means, simulations())
    return replace(
        normalization,
        linear=means.gradients,
        covariance=np.atleast_2d(np.cov(null.T)),
        variance_source="simulations",
        null=null,
        null_cubic=np.array(means.cubic),
        power=means.power,
        power_scatter=means.power_scatter,
    )


class _Means:
    """The first pass: means over all realizations, and over those with the second solve."""

    def __init__(self, realizations: Stream) -> None:
        self.cubic: list[np.ndarray] = []
        self.responding = 0
        self.gradients: list[np.ndarray] = []
        self.responses: list[np.ndarray] = []
        self.leaks: list[np.ndarray] = []
        self.responding_gradients: list[np.ndarray] = []
        powers: list[np.ndarray] = []
        for realization in realizations():
            self.cubic.append(realization.cubic)
            _update_mean(self.gradients, realization.gradients, self.count)
            _update_mean(powers, [realization.power, realization.power**2], self.count)
            if realization.responses:
                self.responding += 1
                _update_mean(self.responses, realization.responses, self.responding)
                _update_mean(self.leaks, realization.leaks, self.responding)
                _update_mean(self.responding_gradients, realization.gradients[: len(self.responses)], self.responding)
        self.power = powers[0]
        self.power_scatter = np.sqrt(np.maximum(powers[1] - powers[0] ** 2, 0))

    @property
    def count(self) -> int:
        return len(self.cubic)


class _Samples:
    """The second pass: each realization's samples of F, exact and by proxy, and of its own variance by proxy."""

    def __init__(self, design: Design, means: _Means, proxy_response: isotropic.Isotropic | None) -> None:
        self._design, self._means, self._proxy_response = design, means, proxy_response
        self.exact: list[np.ndarray] = []
        self.leaks: list[np.ndarray] = []
        self.paired: list[np.ndarray] = []
        self.proxy: list[np.ndarray] = []
        self.own: list[list[float]] = []
        self.control: list[float] = []

    def add(self, realization: Realization) -> Realization:
        means = self._means
        excess = _differences(realization.gradients, means.gradients)
        if realization.responses:
            self.exact.append(_products(excess, _differences(realization.responses, means.responses), means.responding))
        if realization.leaks:
            self.leaks.append(_products(excess, _differences(realization.leaks, means.leaks), means.responding))
        if self._proxy_response:
            responses = self._approximate(excess)
            self.proxy.append(_products(excess, responses[: self._design.nfit], means.count))
            self.own.append([_products([a], [b], means.count).item() for a, b in zip(excess, responses, strict=True)])
            if realization.responses:
                paired = self._approximate(_differences(realization.gradients, means.responding_gradients))
                self.paired.append(_products(excess, paired, means.responding))
        if self._proxy_response or realization.responses:
            self.control.append(realization.control)
        return realization

    def _approximate(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        assert self._proxy_response
        return [self._proxy_response(harmonics.resize(gradient, self._design.lmax)) for gradient in gradients]


def _update_mean(mean: list[np.ndarray], values: list[np.ndarray], count: int) -> None:
    """Take the `count`-th values into a running mean, in double precision."""
    if count == 1:
        mean.extend(value.astype(np.result_type(value, np.float64)) for value in values)
    else:
        for total, value in zip(mean, values, strict=True):
            total += (value - total) / count


def _differences(values: list[np.ndarray], means: list[np.ndarray]) -> list[np.ndarray]:
    return [value - mean for value, mean in zip(values, means, strict=False)]


def _products(left: list[np.ndarray], right: list[np.ndarray], count: int) -> np.ndarray:
    """a·b / 3 for each pair, corrected for b having been centred on a mean of `count`."""
    return np.array([[harmonics.dot(a, b) for b in right] for a in left]) * count / (count - 1) / 3


def _null(means: _Means, realizations: Iterable[Realization]) -> np.ndarray:
    """K − ḡ·x of each realization, with its own g, for which g·x = 3K, taken out of ḡ."""
    linear = np.array([[harmonics.dot(mean, one.x) for mean in means.gradients] for one in realizations])
    cubic = np.array(means.cubic)
    return cubic - (means.count * linear - 3 * cubic) / (means.count - 1)


def _symmetric(response: Mean, design: Design) -> Mean:
    """The optimal filter's F is symmetric. That averages the fitted block, and gives the response to lensing."""
    nsignal, nfit = len(design.signals), design.nfit
    completed = []
    for measured in (response.value, response.error):
        matrix = np.pad(measured, ((0, 0), (0, nsignal - nfit)), constant_values=np.nan)
        matrix[:nfit, :nsignal] = measured[:nsignal].T
        matrix[:nfit, :nfit] = (measured[:nfit] + measured[:nfit].T) / 2
        completed.append(matrix)
    return Mean(*completed)


def _running_mean(samples: np.ndarray, control: np.ndarray) -> np.ndarray:
    """The mean of the first 1, 2, … samples, with the control regressed out by the slope of them all."""
    slope = np.polyfit(control, samples, 1)[0] if len(control) >= FEWEST_FOR_CONTROL and control.any() else 0.0
    return np.cumsum(samples - control[:, None] * slope, axis=0) / np.arange(1, len(samples) + 1)[:, None]
