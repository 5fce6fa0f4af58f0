"""Errors on f_NL for an idealized experiment: even noise, a Gaussian beam and a share of the sky."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.cosmology import MAX_LMAX, Cosmology, spectra
from fnl_mpi.theory.fisher import fisher_matrix
from fnl_mpi.theory.shapes import Shape, shape_names

_ARCMIN = np.pi / (180 * 60)
_DEFAULT_COSMOLOGY = Cosmology()


def forecast(
    lmax: int,
    *,
    shapes: Sequence[str | Shape] = ("local",),
    fields: str = "T",
    fwhm_arcmin: float = 0.0,
    noise_uk_arcmin: float = 0.0,
    fsky: float = 1.0,
    lmin: int = 2,
    cosmology: Cosmology = _DEFAULT_COSMOLOGY,
) -> list[dict[str, Any]]:
    """For each shape fitted alone: its name as `shape`, its error `sigma`, and `lensing_bias`.

    sigma = (f_sky F)^(−1/2). The bias is the amplitude that the lensing bispectrum alone would give.
    """
    _check(lmax, lmin, fields, fwhm_arcmin, noise_uk_arcmin, fsky)
    if isinstance(shapes, str) or not shapes:
        raise InputError("--shapes needs a list of one or more shapes, such as local.")
    try:
        names = shape_names(shapes)
    except InputError as error:
        raise InputError(f"--{error}") from None

    weight = ideal_inverse_covariance(cosmology, lmax, fields, fwhm_arcmin, noise_uk_arcmin, lmin)
    templates = build_templates(shapes if "lensing" in names else [*shapes, "lensing"], cosmology, weight)
    lensing = next(template for template in templates if template.name == "lensing")
    rows = []
    for template in templates[: len(names)]:
        own, cross = fisher_matrix([template, lensing], weight)[0]
        if not own > 0:
            raise InputError(
                f"'{template.name}' has no signal: lower --fwhm-arcmin or --noise-uk-arcmin, or raise --lmax."
            )
        rows.append({"shape": template.name, "sigma": float((fsky * own) ** -0.5), "lensing_bias": float(cross / own)})
    return rows


def ideal_inverse_covariance(
    cosmology: Cosmology,
    lmax: int,
    fields: str = "T",
    fwhm_arcmin: float = 0,
    noise_uk_arcmin: float = 0,
    lmin: int = 2,
) -> np.ndarray:
    """(C_l + n/B_l²)⁻¹ from lmin up, as (nfield, nfield, lmax + 1). The noise in E is √2 times that in T."""
    nfield = len(fields)
    ell = np.arange(lmin, lmax + 1)
    signal = spectra(cosmology, lmax).lensed[:nfield, :nfield, lmin:].transpose(2, 0, 1)
    noise = (noise_uk_arcmin * _ARCMIN) ** 2 * np.diag([1.0, 2.0][:nfield])
    width = fwhm_arcmin * _ARCMIN / np.sqrt(8 * np.log(2)) if noise.any() else 0.0
    beam_squared = np.exp(-ell * (ell + 1) * width**2)[:, None, None]
    inverse = np.zeros((nfield, nfield, lmax + 1))
    inverse[..., lmin:] = (beam_squared * np.linalg.inv(beam_squared * signal + noise)).transpose(1, 2, 0)
    return inverse


def _check(lmax: int, lmin: int, fields: str, fwhm_arcmin: float, noise_uk_arcmin: float, fsky: float) -> None:
    if not isinstance(lmax, Integral) or not 2 <= lmax <= MAX_LMAX:
        raise InputError(f"--lmax must be a whole number from 2 to {MAX_LMAX}, not {lmax!r}.")
    if not isinstance(lmin, Integral) or not 2 <= lmin <= lmax:
        raise InputError(f"--lmin must be a whole number from 2 to lmax = {lmax}, not {lmin!r}.")
    if fields not in ("T", "TE"):
        raise InputError(f"--fields must be T or TE, not {fields!r}.")
    for flag, value, most in (("--fwhm-arcmin", fwhm_arcmin, 10800), ("--noise-uk-arcmin", noise_uk_arcmin, 1e9)):
        if not isinstance(value, Real) or not 0 <= float(value) <= most:
            raise InputError(f"{flag} must be a number from 0 to {most:g}, not {value!r}.")
    if not isinstance(fsky, Real) or not 0 < float(fsky) <= 1:
        raise InputError(f"--fsky must be above 0 and at most 1, not {fsky!r}.")
