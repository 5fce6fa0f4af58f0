"""One map's view of the sky: d = Y B a + noise."""

from dataclasses import dataclass
from math import isqrt

import numpy as np


@dataclass(frozen=True, eq=False)
class Channel:
    """The beam, noise and mask of one HEALPix map in RING order.

    beam: float64 (nfield, any length), beam times pixel window from l = 0. One row for T, or three for T, E, B.
    weight: float32 (1 or 4, npix), N⁻¹ in μK⁻², zero in the mask. Rows II, or II, QQ, QU, UU (COSMO convention).
    foregrounds: maps of shape (1 or 3, npix) whose amplitudes are marginalized over.
    """

    beam: np.ndarray
    weight: np.ndarray
    foregrounds: tuple[np.ndarray, ...] = ()

    @property
    def nside(self) -> int:
        return isqrt(self.weight.shape[1] // 12)

    @property
    def nfield(self) -> int:
        return len(self.beam)
