"""Splits: maps of one sky with independent noise. Their differences are draws of the noise of their mean."""

import logging
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.observation.channel import Channel
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.pixelization import Pixelization, blocks

log = logging.getLogger(__name__)

# Each split's share of the map is fitted in cells of about this many pixels.
CELL = 200
LEAST_SHARE = 0.01
# How far the map may be from the mean of its splits, as a share of its noise's variance: to warn, and to refuse.
ODD, WRONG = 0.2, 0.6
# The rows of I, and of Q and U, in maps and in weights.
_PARTS = ((slice(0, 1), slice(0, 1)), (slice(1, 3), slice(1, 4)))


def mask_splits(rests: np.ndarray, channel: Channel, key: str, names: Sequence[object]) -> None:
    """`rests` are each split less the map, (nsplit, nfield, npix) in μK. Pixels that one lacks are masked."""
    for rows, weights in _PARTS[: channel.nfield]:
        lacking = np.isnan(rests[:, rows]).any(axis=(0, 1)) & (channel.weight[weights.start] > 0)
        if count := np.count_nonzero(lacking):
            log.info("%s: masking %d more pixels that a split lacks", key, count)
            channel.weight[weights, lacking] = 0
        if not channel.weight[weights.start].any():
            raise InputError(f"{key} have no kept pixel in common. Each must cover the sky that the map does.")
    rests[:, ~channel.kept] = 0
    for (i, one), (j, other) in combinations(enumerate(names), 2):
        if any(np.array_equal(rests[i, rows], rests[j, rows]) for rows, _ in _PARTS[: channel.nfield]):
            raise InputError(f"{key}: {one} and {other} are the same map. Each needs noise of its own.")


def noise_draws(rests: np.ndarray, pixels: Pixelization, kept: np.ndarray, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws of the map's noise, (nsplit − 1, nfield, npix), and each split's mean share of I.

    The map is Σ α_i d_i, with weights that are either equal or follow the depths. In both cases the differences
    √(α_j A_{j−1} / A_j) (d_j − the mean of those before it), where A_j = α_1 + … + α_j, have on average its variance.
    """
    cells, draws = Healpix(max(1, round(np.sqrt(pixels.per_sphere / CELL / 12)))), np.empty_like(rests[1:])
    parts = (pixels.directions(np.arange(part.start, part.stop)) for part in blocks(pixels.npix))
    cell = np.concatenate([cells.base.vec2pix(each).astype(np.int32) for each in parts])
    overall = []
    for rows, _ in _PARTS[: len(kept)]:
        shares, mean = _shares(rests[:, rows], kept[rows.start], cell, cells.npix, key)
        overall.append(mean)
        for part in blocks(pixels.npix):
            own, values = shares[cell[part]].T[:, None], rests[:, rows, part]
            totals = np.cumsum(own, axis=0)
            before = (np.cumsum(own * values, axis=0) / totals)[:-1]
            draws[:, rows, part] = np.sqrt(own[1:] * totals[:-1] / totals[1:]) * (values[1:] - before)
    return draws, overall[0]


def _shares(rests: np.ndarray, kept: np.ndarray, cell: np.ndarray, ncell: int, key: str) -> tuple[np.ndarray, ...]:
    """α in each cell and over the sky, from the steps between neighbours, which no offset or 1/f noise affects."""
    count, grams = len(rests), np.zeros((ncell, len(rests), len(rests)))
    for part in blocks(len(kept)):
        steps = np.diff(rests[..., part].astype(float)) * (kept[part][1:] & kept[part][:-1])
        for i, j in np.ndindex(count, count):
            grams[:, i, j] += np.bincount(cell[part][1:], (steps[i] * steps[j]).sum(axis=0), ncell)
    # The α that sum to 1 and leave the least of Σ α_i (d_i − map). Cells with few pixels keep to the mean.
    size = np.trace(grams, axis1=1, axis2=2)[:, None, None]
    unit = grams / np.where(size > 0, size, 1)
    prior = unit.sum(axis=0) / max(np.count_nonzero(size), 1) + 1e-4 * np.eye(count)
    shares = np.linalg.solve(unit + 0.02 * prior, np.ones(count)).clip(0)
    shares /= shares.sum(axis=1, keepdims=True)
    mean = np.average(shares, axis=0, weights=(size > 0).ravel() + 1e-12)
    left = np.einsum("ci,cij,cj->", shares, unit, shares)
    noise = (np.einsum("ci,cii->", shares, unit) - left) / (count - 1)
    if key and mean.min() < LEAST_SHARE:
        raise InputError(
            f"{key}: the map is not their mean, for split {mean.argmin() + 1} has no share in it. "
            "Give the parts that the map was made of, and not the map itself."
        )
    if key and left > ODD * noise:
        text = f"{key}: the map is not their mean. It differs from it by {np.sqrt(left / noise):.2g} times its noise"
        if left > WRONG * noise:
            raise InputError(f"{text}. Are they all its parts, with its sky, beam, unit and calibration?")
        log.warning("%s, which the noise model lacks", text)
    shares = shares.clip(LEAST_SHARE / count)
    return shares / shares.sum(axis=1, keepdims=True), mean
