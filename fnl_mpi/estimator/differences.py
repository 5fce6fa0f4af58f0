"""The error of the noise's linear term, as the differences of splits show it.

A difference is a draw of the true noise with no sky. So δ = g[x_difference], less its mean under the noise model, is an
unbiased estimate of the model's error in ḡ, whatever its pattern. The hardened estimate takes ḡ + δ for ḡ, and pays
with the variance of δ. It is kept at low L, where the linear term is. The plain estimate keeps the error of a depth
that was itself measured from the differences, and its σ must hold that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fnl_mpi.estimator.ensemble import Ensemble
from fnl_mpi.estimator.hardening import Hardening
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.estimator.patterns import PatternFit
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.sphere import alm as harmonics

LMAX, MOST_SAMPLES = 128, 32


def at_low_l(gradient: np.ndarray) -> np.ndarray:
    return harmonics.resize(gradient, min(LMAX, max(2, harmonics.lmax_of(gradient) // 2)))


def beyond_fit(error: np.ndarray, fit: PatternFit) -> np.ndarray:
    """δ less the part that the fitted patterns take out in any case."""
    fitted = fit(error)
    lmax = max(map(harmonics.lmax_of, (error, fitted)))
    return harmonics.resize(error, lmax) - harmonics.resize(fitted, lmax)


def with_differences(normalization: Normalization, model: Ensemble, count: int) -> Normalization:
    """The hardening for a δ that is the mean over `count` differences, and the plain σ for a depth that they gave."""
    assert normalization.hardening
    hardening, design, size = normalization.hardening, model.design, model.realizations.count
    top = min(LMAX, design.lmax)
    samples, skies = zip(*model.realizations.map(lambda one: (one.noise, harmonics.resize(one.x, top))), strict=True)
    means = [np.mean(each, axis=0, dtype=complex) for each in zip(*samples, strict=True)]

    def scatter(index: int) -> list[np.ndarray]:
        return [np.sqrt(size / (size - 1)) * (g - mean) for g, mean in zip(samples[index], means, strict=True)]

    def scatter_beyond_fits(index: int) -> list[np.ndarray]:
        return list(map(beyond_fit, scatter(index), (hardening.fits[statistic] for statistic in design.estimated)))

    def with_errors(
        record: Normalization | Hardening, share: float, errors: Callable[[int], list[np.ndarray]]
    ) -> dict[str, Any]:
        """Its covariance and null skies, if ḡ is off by that share of the variance of each realization's `errors`."""

        def products(index: int) -> np.ndarray:
            whitened = np.array([model.twin.whitened(error) for error in errors(index)])
            return (whitened @ whitened.T).astype(float)

        found = share * np.mean(model.realizations.team.map(products, range(min(size, MOST_SAMPLES))), axis=0)
        added, null = np.zeros_like(record.covariance), record.null.copy()
        added[design.estimated, design.estimated] = np.diag(found)
        added[: design.nfit, : design.nfit] = found[: design.nfit, : design.nfit]
        # Each null sky gets the δ of another's noise.
        for index, sky in enumerate(skies):
            null[index, design.estimated] -= [share**0.5 * harmonics.dot(error, sky) for error in errors(index - 1)]
        return {"covariance": record.covariance + added, "null": null}

    share = depth_share(model.twin.experiment, model.weight)
    return replace(
        normalization,
        **(with_errors(normalization, share, scatter) if share else {}),
        hardening=replace(hardening, noise=means, **with_errors(hardening, 1 / count + 1 / size, scatter_beyond_fits)),
    )


def depth_share(experiment: Experiment, weight: np.ndarray) -> float:
    """The variance that a measured depth gives ḡ, over that of one difference's g.

    Both are estimates of one pattern of power, so it is the ratio of their numbers of modes. Those of g are the ones
    where the signal and the noise are alike.
    """
    signal = (weight[0, 0] * experiment.spectrum[0, 0, : weight.shape[-1]]).clip(0, 1)
    each, modes = signal * (1 - signal), 2 * np.arange(len(signal)) + 1
    own = (modes @ each) ** 2 / max(modes @ each**2, np.finfo(float).tiny)
    return min(1.0, float(own) / min(channel.depth_modes for channel in experiment.channels))
