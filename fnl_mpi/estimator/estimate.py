"""From the cubic statistics of one filtered sky to its amplitudes and their errors."""

from typing import Any

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.sphere import alm as harmonics

# Templates are fitted to 1 − r² = 1e-4, so a combination that is measured less well than this is their error.
DEGENERATE = 1e-4


def linear_terms(x: np.ndarray, normalization: Normalization) -> np.ndarray:
    """ḡ·x of each statistic."""
    if not normalization.linear:
        return np.zeros(len(normalization.response))
    return np.array([harmonics.dot(mean, x) for mean in normalization.linear])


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
    lensing = np.zeros(nfit) if design.lensing is None else response[:nfit, design.lensing]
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
            "sigma_error": sigma[shape] * _sigma_relative_error(normalization, fisher_error / own[shape]),
            "lensing_bias": bias,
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


def _sigma_relative_error(normalization: Normalization, of_fisher: float) -> float:
    """σ is F^(−1/2), or a scatter over F."""
    of_scatter = normalization.sigma_relative_error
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
