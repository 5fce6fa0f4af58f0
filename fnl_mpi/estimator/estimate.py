"""From the cubic statistics of one filtered sky to its amplitudes and their errors."""

from typing import Any

import numpy as np

from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.sphere import alm as harmonics


def linear_terms(x: np.ndarray, normalization: Normalization) -> np.ndarray:
    """ḡ·x of each statistic."""
    if not normalization.linear:
        return np.zeros(len(normalization.response))
    return np.array([harmonics.dot(mean, x) for mean in normalization.linear])


def amplitudes(cubic: np.ndarray, linear: np.ndarray, design: Design, normalization: Normalization) -> list[dict]:
    """For each fitted shape: f_NL = (K − ḡ·x) / F alone, then its lensing bias, the joint fit and smaller lmax."""
    response, covariance, nfit = normalization.response, normalization.covariance, design.nfit
    own = response[np.arange(len(response)), design.parents]
    alone, sigma = (cubic - linear) / own, np.sqrt(np.diag(covariance)) / np.abs(own)
    spread = np.sqrt(np.diag(covariance)[:nfit])
    correlation = covariance[:nfit, :nfit] / np.outer(spread, spread)

    # The shapes' amplitudes differ by many orders of magnitude, so the matrix is inverted in units of their errors.
    unmix = np.linalg.inv(response[:nfit, :nfit] / np.outer(spread, spread)) / np.outer(spread, spread)
    joint = unmix @ (cubic - linear)[:nfit]
    joint_sigma = np.sqrt(np.diag(unmix @ covariance[:nfit, :nfit] @ unmix.T))
    lensing = np.zeros(nfit) if design.lensing is None else response[:nfit, design.lensing]
    names = [signal.name for signal in design.signals[:nfit]]

    results: list[dict[str, Any]] = []
    for shape, name in enumerate(names):
        bias, joint_bias = lensing[shape] / own[shape], (unmix @ lensing)[shape]
        numbers = {
            "fnl": alone[shape],
            "sigma": sigma[shape],
            "cubic": cubic[shape],
            "linear": linear[shape],
            "fisher": own[shape],
            "fisher_error": normalization.response_error[shape, shape],
            "lensing_bias": bias,
            "fnl_corrected": alone[shape] - bias,
            "fnl_joint": joint[shape],
            "sigma_joint": joint_sigma[shape],
            "fnl_joint_corrected": joint[shape] - joint_bias,
        }
        results.append(
            {"shape": name}
            | {key: float(value) for key, value in numbers.items()}
            | {
                "fisher_matrix": dict(zip(names, response[shape, :nfit].tolist(), strict=True)),
                "correlation": dict(zip(names, correlation[shape].tolist(), strict=True)),
                "by_lmax": [
                    {"lmax": design.statistics[index].lmax, "fnl": float(alone[index]), "sigma": float(sigma[index])}
                    for index in (*design.cuts_of(shape), shape)
                ],
            }
        )
    return results
