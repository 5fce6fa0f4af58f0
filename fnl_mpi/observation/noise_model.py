"""A noise model from a spectrum, or from draws of the noise itself: a depth on the sky, and a colour in l.

Draws have the shape (ndraw, 1 or 2, npix), for I or for Q and U. A `variance` is that of a pixel of the mean area.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fnl_mpi.observation.channel import Channel
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere.pixelization import Pixelization, blocks
from fnl_mpi.sphere.zonal import Zonal

# In the fingerprint of stored work. It must rise whenever the same draws would give another model.
METHOD = 2
# The depth is measured on the scales that smoothing to this band limit, or to the pixels' own, takes out.
FINEST = 3000
# It is averaged under a Gaussian of this σ: so many pixels, but at least this angle.
WIDTH_PIXELS, LEAST_WIDTH = 3.0, np.radians(0.5)
# Shuffled pixels scatter this much less than true ones, which are correlated and were divided by their own mean.
CHANCE = 1.25
# The rims of the kept sky: pixels with at most these shares of it around them, on a third of that scale.
RIMS = (0.8, 0.97)
# A rim gets more noise than the sky beside it where it shows more by so many standard errors.
RIM_SIGNIFICANCE = 2.0
# A band of the spectrum is this share of its l wide.
BAND_WIDTH = 0.15
ITERATIONS = 30


def mean_variance(channel: Channel, field: int) -> float:
    """Over the kept sky."""
    depth, areas = channel.depth(field), channel.pixels.relative_areas()
    return float(np.divide(areas, depth, out=areas * 0, where=depth > 0).sum(dtype=float) / channel.kept_area(field))


def with_spectrum(channel: Channel, field: int, spectrum: np.ndarray) -> Channel:
    """The channel whose noise of I (field 0) or of Q and U has this N_l in μK² sr, in the mean over the kept sky.

    `spectrum` has a row for T, or for E and for B. The weights keep their pattern, and are scaled in place so that they
    stay the inverse of each pixel's whole variance.
    """
    modes, per_sphere = 2 * np.arange(spectrum.shape[1]) + 1, channel.pixels.per_sphere
    level = spectrum * per_sphere / (4 * np.pi)
    variance = level.min() + (level.mean(axis=0) - level.min()) @ modes / per_sphere
    channel.weight[slice(1, None) if field else 0] *= mean_variance(channel, field) / variance
    size = min(len(modes), len(modes) if channel.colour is None else channel.colour.shape[1])
    colour = channel.colour_up_to(size - 1)
    colour[slice(1, None) if field else slice(1)] = level[:, :size] / variance
    return replace(channel, colour=colour)


def noise_spectrum(channel: Channel, field: int) -> np.ndarray:
    """N_l in μK² sr up to the channel's band limit, in the mean over the kept sky."""
    return channel.colour_up_to(channel.lmax)[field] * mean_variance(channel, field) * _area(channel.pixels)


class Depth(NamedTuple):
    """The pattern of the variance; a much smoother one; and the draws' own variance in each pixel, in the same unit."""

    variance: np.ndarray
    smoother: np.ndarray
    drawn: np.ndarray


def measured_depth(pixels: Pixelization, draws: np.ndarray, kept: np.ndarray) -> Depth:
    """From the smallest scales, which hold the most modes."""
    squares, left = _small_scale_squares(pixels, draws, kept)
    count = draws.size // pixels.npix
    rims = _rim_factors(pixels, squares, left, count)
    coarse, detail, own_share = _patterns(pixels, squares / rims, left)
    variance = coarse * detail * rims
    # The true variance over this one must be 1 in the mean, or σ is too small. These draws show less than others
    # would, since each pixel has its share in its own estimate.
    level = np.sum(squares / variance, dtype=float) / left.sum(dtype=float) * (1 + 2 * CHANCE * own_share / count)
    return Depth(variance, coarse * rims, squares / np.where(kept, left * np.float32(level), 1))


def depth_modes(pixels: Pixelization) -> float:
    """About how many independent modes of one map `measured_depth` has, on a whole sky. No map is white to any l."""
    return 0.75 * min(pixels.per_sphere, (4 / 3 * FINEST) ** 2)


def _small_scale_squares(pixels: Pixelization, draws: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws' squares once each neighbourhood's mean is taken out, and the share of white noise that this leaves."""
    ell, areas = np.arange(min(pixels.lmax, FINEST) + 1), pixels.relative_areas().astype(np.float32)
    window = np.exp(-6 * (ell / ell[-1]) ** 2)
    seen, squares = np.maximum(_smooth(pixels, kept, window), 1e-3), np.zeros(pixels.npix, np.float32)
    for values in draws.reshape(-1, pixels.npix):
        squares += (values - _smooth(pixels, values, window) / seen) ** 2 * kept * areas
    left = np.clip(1 - _peak(pixels, 2 * window - window**2) * areas / seen, 0.05, 1) * kept
    return squares / squares.mean(where=kept, dtype=float).astype(np.float32), left


def _patterns(pixels: Pixelization, squares: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A smooth pattern, the detail on top of it, and the weight that a pixel has in their product at its own place."""
    kept, fine, wide = left > 0, _gaussian(pixels), _gaussian(pixels, 3.0)
    near, far = (_smooth(pixels, left, window) for window in (fine, wide))

    def logarithms(values: np.ndarray) -> list[np.ndarray]:
        first, coarse = _ratio(_smooth(pixels, values, fine), near), _ratio(_smooth(pixels, values, wide), far)
        # The second factor gives back the contrast that the first smoothing took.
        return [np.log(coarse), np.log(first * _ratio(_smooth(pixels, values / first, fine), near) / coarse)]

    # Each keeps the share of its variance that shuffled pixels, which have no pattern, do not show too.
    found, shuffled = logarithms(squares), np.zeros_like(squares)
    shuffled[kept] = np.random.default_rng(0).permutation((squares / np.exp(sum(found)))[kept])
    gains = [
        max(0.0, 1 - CHANCE * float(chance[kept].var() / own[kept].var()))
        for own, chance in zip(found, logarithms(shuffled), strict=True)
    ]
    of_wide, of_fine = (
        _peak(pixels, window) * float(np.mean(left[kept] / np.maximum(seen[kept], 0.05)))
        for window, seen in ((wide, far), (2 * fine - fine**2, near))
    )
    return np.exp(gains[0] * found[0]), np.exp(gains[1] * found[1]), gains[0] * of_wide + gains[1] * (of_fine - of_wide)


def _rim_factors(pixels: Pixelization, squares: np.ndarray, left: np.ndarray, count: int) -> np.ndarray:
    """How much more noise each pixel at an edge has than the sky beside it, from `count` maps' `squares`.

    A survey's depth falls at its edge faster than a round kernel can follow, so rims are averaged along the edge.
    """
    kept, along = left > 0, _gaussian(pixels, 2.0)
    rank = np.digitize(_smooth(pixels, kept, _gaussian(pixels, 1 / 3)), RIMS).astype(np.int8)
    # Where there is nothing but rim, it is its own reference.
    inner = np.where(rank < len(RIMS), np.float32(0.02), np.float32(1))
    relative = squares / _ratio(*(_smooth(pixels, each * inner, _gaussian(pixels)) for each in (squares, left)))
    # The independent pixels under the kernel, if the rim filled it.
    samples = 2**0.5 * count / _peak(pixels, along)
    factors = np.ones(pixels.npix, np.float32)
    for rim in (kept & (rank == number) for number in range(len(RIMS))):
        total, seen = (_smooth(pixels, each * rim, along)[rim] for each in (relative, left))
        excess = np.maximum(_ratio(total, seen) - 1, 1e-6)
        chance = RIM_SIGNIFICANCE**2 * 2 / np.maximum(samples * seen, 1)
        factors[rim] += np.maximum(excess - chance / excess, 0)
    return factors


def _peak(pixels: Pixelization, window: np.ndarray) -> float:
    """The weight of a pixel in the smoothed map at its own place."""
    return float(window @ (2 * np.arange(len(window)) + 1) / pixels.per_sphere)


def _ratio(total: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.maximum(total / np.maximum(seen, 1e-3), 1e-4)


def measured_spectrum(pixels: Pixelization, draws: np.ndarray, kept: np.ndarray, depth: Depth, lmax: int) -> np.ndarray:
    """N_l in the mean over the kept sky, and for polarization that over E and B. It is smooth in l.

    The draws are weighted by the `smoother` pattern, since the other follows their own fluctuations.
    """
    edge = np.clip(2 * _smooth(pixels, kept, _gaussian(pixels)) - 1, 0, 1)
    taper = (edge**2 if (edge**2).sum(where=kept) > 0.2 * kept.sum() else 1) * kept.astype(np.float32)
    grid, areas, scale = pixels.grid, pixels.relative_areas(), taper / np.sqrt(depth.smoother, dtype=np.float32)
    alms = (
        grid.adjoint_synthesis(_without_dipole(pixels, each, scale) * scale, lmax, quadrature=True) for each in draws
    )
    pseudo = np.mean([harmonics.power(alm).mean(axis=0) for alm in alms], axis=0)
    pseudo *= (
        np.average(depth.variance, weights=areas * kept) * pixels.per_sphere / np.sum(areas * scale**2 * depth.drawn)
    )
    coupling = harmonics.power(grid.adjoint_synthesis(taper[None], min(lmax, FINEST), quadrature=True))[0]
    return _decoupled(pseudo, coupling * 4 * np.pi / (coupling @ (2 * np.arange(len(coupling)) + 1)))


def _decoupled(pseudo: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """The piecewise power law that the mask turns into the band powers seen, by Richardson and Lucy's iteration."""
    ell, edges = np.arange(len(pseudo)), [2]
    while edges[-1] < len(ell):
        edges.append(edges[-1] + max(5, int(BAND_WIDTH * edges[-1])))
    edges[max(1, len(edges) - 2) :] = [len(ell)]
    centres, zonal = np.log([np.sqrt(low * (high - 1)) for low, high in pairwise(edges)]), Zonal(3 * len(ell))
    mask = zonal.profile(coupling)

    def bands(power: np.ndarray) -> np.ndarray:
        return np.add.reduceat(power * (2 * ell + 1), edges[:-1])

    def spectrum(values: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(np.maximum(ell, 1)), centres, np.log(values)))

    values = bands(pseudo) / bands(np.ones(len(ell)))
    for _ in range(ITERATIONS):
        values *= bands(pseudo) / bands(zonal.window(zonal.profile(spectrum(values) * (ell > 1)) * mask, int(ell[-1])))
        # Where leakage is all that is seen, the true power is unknown. Too much of it is the safer error.
        values = np.maximum(values, 0.1 * bands(pseudo) / bands(np.ones(len(ell))))
    return spectrum(values)


def _without_dipole(pixels: Pixelization, maps: np.ndarray, scale: np.ndarray) -> np.ndarray:
    if len(maps) > 1:
        return maps
    chosen = np.flatnonzero(scale)
    chosen = chosen[:: max(1, len(chosen) // 100_000) | 1]
    design = np.column_stack([np.ones(len(chosen)), pixels.directions(chosen)])
    fit = np.linalg.lstsq(design * scale[chosen, None], maps[0, chosen] * scale[chosen], rcond=1e-3)[0]
    maps = maps.copy()
    for part in blocks(pixels.npix):
        maps[0, part] -= fit[0] + pixels.directions(np.arange(part.start, part.stop)) @ fit[1:]
    return maps


def _gaussian(pixels: Pixelization, widths: float = 1.0) -> np.ndarray:
    sigma = widths * max(WIDTH_PIXELS * np.sqrt(_area(pixels)), LEAST_WIDTH)
    ell = np.arange(min(pixels.lmax, int(5 / sigma) + 1) + 1)
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def _smooth(pixels: Pixelization, values: np.ndarray, window: np.ndarray) -> np.ndarray:
    alm = pixels.grid.adjoint_synthesis(values.astype(np.float32)[None], len(window) - 1, quadrature=True)
    return pixels.grid.synthesis(harmonics.scale(alm, window))[0]


def _area(pixels: Pixelization) -> float:
    return 4 * np.pi / pixels.per_sphere
