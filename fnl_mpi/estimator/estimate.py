"""From the cubic statistics of one filtered sky to its amplitudes and their errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.estimator.cubic import Cubic
from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.differences import at_low_l, beyond_fit
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.sphere import alm as harmonics

# Templates are fitted to 1 − r² = 1e-4, so a combination that is measured less well than this is their error.
DEGENERATE = 1e-4
# The name of each number in the hardened estimate.
_HARDENED = {
    "fnl": "fnl_hardened",
    "sigma": "sigma_hardened",
    "fnl_corrected": "fnl_hardened_corrected",
    "lensing_bias": "lensing_bias_hardened",
    "fisher": "fisher_hardened",
    "fisher_error": "fisher_hardened_error",
    "fnl_joint": "fnl_hardened_joint",
    "sigma_joint": "sigma_hardened_joint",
    "fnl_joint_corrected": "fnl_hardened_joint_corrected",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """One sky's K, ḡ·x and h·x of each statistic, and each fitted shape's z of g − ḡ, if there is a fit."""

    cubic: np.ndarray
    linear: np.ndarray
    fitted: np.ndarray
    probes: list[np.ndarray]


class Estimator:
    """Measures filtered skies with one normalization. All ranks of the team call it together."""

    def __init__(self, design: Design, normalization: Normalization, team: Team = SERIAL) -> None:
        self._design, self._normalization = design, normalization
        self._cubic = Cubic([design.statistics[index] for index in design.estimated], team)
        self._errors: dict[int, np.ndarray] = {}

    def take_differences(self, skies: Iterable[np.ndarray]) -> None:
        """From the filtered differences of splits, learn δ, the error of ḡ that the hardened estimate then removes."""
        hardening = self._normalization.hardening
        assert hardening
        gradients = [[at_low_l(g) for g in self._cubic.gradients(x)] for x in skies]
        for index, mean, *found in zip(self._design.estimated, hardening.noise, *gradients, strict=True):
            self._errors[index] = beyond_fit(np.mean(found, axis=0) - mean, hardening.fits[index])

    def statistics(self, x: np.ndarray) -> Statistics:
        design, means, hardening = self._design, self._normalization.linear, self._normalization.hardening
        cubic, linear, fitted = np.zeros((3, len(design.statistics)))
        probes: list[np.ndarray] = []
        if means:
            linear[:] = [harmonics.dot(mean, x) for mean in means]
        if not (hardening and hardening.fits):
            cubic[design.estimated] = self._cubic.values(x)
            return Statistics(cubic=cubic, linear=linear, fitted=fitted, probes=probes)
        for index, gradient in zip(design.estimated, self._cubic.gradients(x), strict=True):
            fit, excess = hardening.fits[index], gradient - means[index]
            cubic[index], fitted[index] = harmonics.dot(gradient, x) / 3, harmonics.dot(fit(excess), x)
            fitted[index] += harmonics.dot(self._errors[index], x) if self._errors else 0
            probes.append(fit.probe(excess))
        return Statistics(cubic=cubic, linear=linear, fitted=fitted, probes=probes[: design.nfit])

    def results(self, found: Statistics) -> list[dict[str, Any]]:
        """For each fitted shape, the hardened estimate and then the plain one."""
        design, normalization = self._design, self._normalization
        plain = amplitudes(found.cubic, found.linear, design, normalization)
        hardened: list[dict[str, Any]] = [{"by_lmax": []}] * len(plain)
        if other := normalization.hardened:
            hardened = amplitudes(found.cubic, found.linear + found.fitted, design, other)
        rows = []
        for shape, (row, twin) in enumerate(zip(plain, hardened, strict=True)):
            steps = {step["lmax"]: step for step in twin["by_lmax"]}
            for step in row["by_lmax"]:
                step |= {_HARDENED[key]: steps.get(step["lmax"], {}).get(key) for key in ("fnl", "sigma")}
            named = {name: twin.get(key) for key, name in _HARDENED.items()}
            rows.append({"shape": row["shape"]} | named | row | {"linear_error": normalization.linear_error(shape)})
        return rows


def amplitudes(cubic: np.ndarray, linear: np.ndarray, design: Design, normalization: Normalization) -> list[dict]:
    """For each fitted shape: f_NL = (K − ḡ·x) / F alone, then its lensing bias, the joint fit and smaller lmax."""
    response, covariance, nfit = normalization.response, normalization.covariance, design.nfit
    names = [signal.name for signal in design.signals[:nfit]]
    own, variance = response[np.arange(len(response)), design.parents], np.diag(covariance)
    measurable = (own > 0) & (variance > 0)
    if not measurable[:nfit].all():
        raise InputError(
            f"The shape {names[int(measurable.argmin())]} has no measurable signal. Widen the range from "
            "estimator.lmin to lmax, or raise montecarlo.count."
        )
    with np.errstate(all="ignore"):
        alone, sigma = (cubic - linear) / own, np.sqrt(variance) / own
    spread = np.sqrt(variance[:nfit])
    correlation = covariance[:nfit, :nfit] / np.outer(spread, spread)
    lensing, lensing_error = (
        np.zeros(nfit) if design.lensing is None else each[:nfit, design.lensing]
        for each in (response, normalization.response_error)
    )
    joint = _joint_fit((cubic - linear)[:nfit] / spread, lensing / spread, response[:nfit, :nfit], correlation, spread)

    results: list[dict[str, Any]] = []
    for shape, name in enumerate(names):
        bias, fisher_error = lensing[shape] / own[shape], normalization.response_error[shape, shape]
        numbers = {
            "fnl": alone[shape],
            "sigma": sigma[shape],
            "cubic": cubic[shape],
            "linear": linear[shape],
            "fisher": own[shape],
            "fisher_error": fisher_error,
            "sigma_error": sigma[shape] * _sigma_relative_error(normalization, shape),
            "lensing_bias": bias,
            "lensing_bias_error": lensing_error[shape] / own[shape],
            "fnl_corrected": alone[shape] - bias,
        }
        results.append(
            {"shape": name}
            | {key: float(value) for key, value in numbers.items()}
            | dict(zip(("fnl_joint", "sigma_joint", "fnl_joint_corrected"), joint[shape], strict=True))
            | {
                "fisher_matrix": dict(zip(names, response[shape, :nfit].tolist(), strict=True)),
                "correlation": dict(zip(names, correlation[shape].tolist(), strict=True)),
                "by_lmax": [
                    {"lmax": design.statistics[index].lmax, "fnl": float(alone[index]), "sigma": float(sigma[index])}
                    for index in (*design.cuts_of(shape), shape)
                    if measurable[index]
                ],
            }
        )
    return results


def _sigma_relative_error(normalization: Normalization, shape: int) -> float:
    """σ is F^(−1/2), or the root of a variance over F."""
    of_scatter, of_fisher = normalization.variance_error[shape] / 2, normalization.fisher_error(shape)
    return float(np.hypot(of_scatter, of_fisher)) if of_scatter else of_fisher / 2


def _joint_fit(
    data: np.ndarray, lensing: np.ndarray, response: np.ndarray, correlation: np.ndarray, spread: np.ndarray
) -> list[list[float | None]]:
    """Each shape's amplitude, error and amplitude without lensing; None if the shapes cannot be told apart.

    The statistics are in units of their `spread`, since the amplitudes differ by many orders of magnitude.
    """
    if np.linalg.eigvalsh(correlation)[0] < DEGENERATE:
        return [[None] * 3] * len(data)
    unmix = np.linalg.inv(response / np.outer(spread, spread)) / spread[:, None]
    errors = np.sqrt(np.diag(unmix @ correlation @ unmix.T))
    return np.column_stack([unmix @ data, errors, unmix @ (data - lensing)]).tolist()
