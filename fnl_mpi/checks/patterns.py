"""Does the small-scale power vary over the sky as the model says? Only what harms f_NL counts as a failure.

Two tests look at z, the pattern of that power in the map less that in the model. One asks whether the fitted patterns
are there beyond chance, and move f_NL. The other asks whether z has excess power that none of them explains, in
any range of L or at any one place.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr

from fnl_mpi.estimator.estimate import Statistics
from fnl_mpi.estimator.normalization import Normalization
from fnl_mpi.estimator.patterns import PatternFit
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.sphere.zonal import squared_kernel

# Of each test's significance alone, over all shapes. A failure needs the harm too.
FALSE_ALARM = 2e-4
LARGEST_MOVE = 0.5
LARGEST_UNDERSTATEMENT = 1.07
# A level that is off by this much is another check's to name, and says nothing of the pattern.
GROSS = 0.6
# The variance of an amplitude is known as if from this many samples of each realization.
SAMPLES_EACH = 4
# The kinds of problem: one that the hardening cures, and one that it does not.
MOVED, UNDERSTATED = "moved", "understated"


def pattern_checks(
    normalization: Normalization, found: Statistics, x: np.ndarray, rows: list[dict[str, Any]]
) -> list[dict[str, Any] | None]:
    """One check for each fitted shape, or None where there are no realizations to compare with."""
    if not (found.probes and normalization.hardening):
        return [None] * len(rows)
    fits, variances = normalization.hardening.fits, np.diag(normalization.hardening.covariance)
    return [
        _check(fit, probe, x, row, variance, FALSE_ALARM / len(rows)) if fit.rms.any() else None
        for fit, probe, row, variance in zip(fits, found.probes, rows, variances, strict=False)
    ]


def _check(
    fit: PatternFit, probe: np.ndarray, x: np.ndarray, row: dict[str, Any], variance: float, false_alarm: float
) -> dict[str, Any]:
    noise = _Noise(fit)
    # A true f_NL makes a pattern too.
    probe = probe - row["fnl_hardened"] * noise.times(fit.from_signal(x))
    amplitudes, covariance = fit.amplitudes(probe), noise.of_amplitudes()
    errors, count = np.sqrt(np.diag(covariance)), len(amplitudes)
    scores = amplitudes / errors
    chi2 = scores @ np.linalg.solve(covariance / np.outer(errors, errors), scores)
    chance = fdtrc(count, SAMPLES_EACH * (len(fit.samples) - 1), chi2 / count) if count else 1.0
    move = (row["fnl"] - row["fnl_hardened"]) / row["sigma"]
    (of_power, excess), (of_peak, place) = _excess(fit, probe, noise), noise.peak(noise.tamed(_rest(fit, probe)))
    excess_chance = min(1.0, 2 * min(of_power, of_peak))
    understated = float(np.sqrt(1 + max(excess, 0) / variance))

    problems, gross = {}, count and abs(amplitudes[0]) > max(GROSS, 5 * errors[0])
    if chance < false_alarm and abs(move) > LARGEST_MOVE and not gross:
        strongest = int(np.abs(scores).argmax())
        cause = _cause(str(fit.names[strongest]), amplitudes[strongest])
        problems[MOVED] = f"{cause}; the {row['shape']} f_NL moved by {abs(move):.1f}σ; use fnl_hardened"
    if excess_chance < false_alarm and understated > LARGEST_UNDERSTATEMENT and not gross:
        problems[UNDERSTATED] = (
            "the small-scale power varies over the sky in a way that neither the model nor the hardening knows, so "
            f"the {row['shape']} σ is understated by a factor of {understated:.2f}. It is furthest off near "
            f"longitude {place[0]:.0f}°, latitude {place[1]:.0f}° (see the report): mask that, or correct its noise"
        )
    return {
        "problems": list(problems.values()),
        "kinds": list(problems),
        "harm": float(max(abs(move), np.sqrt(understated**2 - 1))),
        "move_sigma": float(move),
        "chance": float(chance),
        "sigma_understated": understated,
        "excess_chance": excess_chance,
        "amplitudes": [
            {"pattern": str(name), "amplitude": float(amplitude), "error": float(error)}
            for name, amplitude, error in zip(fit.names, amplitudes, errors, strict=True)
        ],
    }


class _Noise:
    """z is white, with a variance that follows the mask and the depth. The realizations give the map of that."""

    def __init__(self, fit: PatternFit) -> None:
        count, self._fit, self._lmax = len(fit.samples), fit, len(fit.rms) - 1
        # The factor makes up for the centring, and allows for the noise of ḡ.
        self.samples = (fit.samples - fit.samples.mean(axis=0)) * np.sqrt((count + 1) / (count - 1))
        self._grid, modes = Grid.gauss_legendre(4 * self._lmax), (2 * np.arange(self._lmax + 1) + 1) @ (fit.rms > 0)
        self._map = sum(self._grid.synthesis(z)[0] ** 2 for z in self.samples) * 4 * np.pi / modes / count
        self.unevenness = 4 * np.pi * self._grid.integrate(self._map**2) / self._grid.integrate(self._map) ** 2
        self._unit = np.median(fit.rms[fit.rms > 0])

    def tamed(self, z: np.ndarray) -> np.ndarray:
        """z with its peaks lowered, which would otherwise pass for rarer than they are.

        Where a few large-scale modes make up z, as for the equilateral shape, smoothing does not shorten its tail.
        """
        values = self._grid.synthesis(z)
        values = np.where(values > 0, self._cube_root(values), values)
        return self._grid.adjoint_synthesis(values, self._lmax, quadrature=True)

    def _cube_root(self, values: np.ndarray) -> np.ndarray:
        """z is a power, like a χ² variable, so this is close to Gaussian."""
        return 3 * (np.cbrt(np.maximum(1 + self._unit * values, 0.1)) - 1) / self._unit

    def times(self, alm: np.ndarray) -> np.ndarray:
        return self._grid.adjoint_synthesis(self._map * self._grid.synthesis(alm), self._lmax, quadrature=True)

    def peak(self, z: np.ndarray) -> tuple[float, tuple[float, float]]:
        """The chance of z's highest peak or deepest trough at any smoothing, and its longitude and latitude."""
        fit, ell, found = self._fit, np.arange(self._lmax + 1), []
        moments = self._grid.adjoint_synthesis(self._map[None], 2 * self._lmax, quadrature=True)
        widths = self._lmax / 1.5 ** np.arange(1, max(2, np.log(self._lmax / 2) / np.log(1.5)))
        for width in widths:
            window = np.exp(-((ell / width) ** 2)) * (fit.rms > 0)
            modes, squared = (2 * ell + 1) * window**2, squared_kernel(window)
            variance = self._grid.synthesis(harmonics.scale(moments, squared))[0]
            spread = np.sqrt(np.maximum(variance, modes.sum() / (4 * np.pi)))
            scores = np.abs(self._cube_root(self._grid.synthesis(harmonics.scale(z, window))[0])) / spread
            # A smooth field has about ⟨L²⟩ u² independent chances of a peak of height u.
            trials = 1 + np.average(ell * (ell + 1), weights=modes) * scores.max() ** 2
            freedom = (len(self.samples) - 1) * len(ell) ** 2 / modes.sum()
            found.append((2 * len(widths) * trials * stdtr(freedom, -scores.max()), int(scores.argmax())))
        chance, pixel = min(found)
        ring = np.searchsorted(self._grid.start, pixel, side="right") - 1
        longitude = 360 * (pixel - self._grid.start[ring]) / self._grid.nphi[ring]
        return float(chance), (float(longitude), float(90 - np.degrees(self._grid.theta[ring])))

    def of_amplitudes(self) -> np.ndarray:
        rows = [self._fit.amplitudes(self.times(image / harmonics.dot(image, image))) for image in self._fit.images]
        return np.reshape(rows, (len(rows), len(rows)))


def _rest(fit: PatternFit, z: np.ndarray) -> np.ndarray:
    return z - np.tensordot(fit.gains * fit.amplitudes(z), fit.images, 1)


def _excess(fit: PatternFit, probe: np.ndarray, noise: _Noise) -> tuple[float, float]:
    """The chance of so much power in what the fit leaves of z, and the variance that the excess adds to K − ḡ·x."""
    ell, rests = np.arange(len(fit.rms)), [_rest(fit, z) for z in (probe, *noise.samples)]

    def powers(maps: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        first, *others = (harmonics.power(z)[0] * (2 * ell + 1) * (fit.harm > 0) for z in maps)
        return first, np.mean(others, axis=0)

    own, expected = powers(map(noise.tamed, rests))
    ends = [end for end in sorted({min(4 << k, ell[-1]) for k in range(5)}) if expected[: end + 1].any()]
    if not ends:
        return 1.0, 0.0
    modes = np.cumsum(expected)[ends] / noise.unevenness
    chances = fdtrc(modes, modes * (len(noise.samples) - 1), np.cumsum(own)[ends] / np.cumsum(expected)[ends])
    return float(min(1, len(ends) * chances.min())), float(fit.harm @ np.subtract(*powers(rests)))


def _cause(name: str, amplitude: float) -> str:
    kind, _, whose = name.partition(" ")
    if kind == "power":
        word = "more" if amplitude > 0 else "less"
        return f"the small scales have {abs(amplitude):.1%} {word} power than stated (calibration, beam or noise?)"
    if kind == "dipole":
        return "the small-scale power has a dipole"
    noise = f"the noise {whose}".strip()
    if kind == "depth":
        # Positive is an excess of power where the stated noise is low.
        return f"{noise} is {'less' if amplitude > 0 else 'more'} uneven than stated"
    return f"{noise} does not follow the stated {'mask or level' if kind == 'mask' else 'depth'}"
