"""One map's view of the sky: d = Y B a + noise."""

import dataclasses

import numpy as np

from fnl_mpi.observation.stripes import without_stripes
from fnl_mpi.observation.view import View
from fnl_mpi.sphere import alm as harmonics
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.pixelization import Pixelization


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """The beam, noise and mask of one map.

    beam: float64 (nfield, any length), beam times pixel window from l = 0. One row for T, or three for T, E, B.
    weight: float32 (1 or 4, npix), N⁻¹ in μK⁻², zero in the mask. Rows II, or II, QQ, QU, UU (COSMO convention).
    foregrounds: maps of shape (1 or 3, npix) whose amplitudes are marginalized over.
    colour: (nfield, any length), the power of the noise at each l over that of white noise, or None for white noise.
    The noise is then an even field of that colour, scaled in each pixel as white noise would be.
    depth_modes: if the pattern of the weights was measured, from how many modes of noise on a whole sky.
    """

    pixels: Pixelization
    beam: np.ndarray
    weight: np.ndarray
    view: View = dataclasses.field(default_factory=View, kw_only=True)
    foregrounds: tuple[np.ndarray, ...] = ()
    colour: np.ndarray | None = None
    depth_modes: float = np.inf

    @property
    def nfield(self) -> int:
        return len(self.beam)

    @property
    def lmax(self) -> int:
        """The highest multipole that the channel sees: the end of its beam."""
        return self.beam.shape[1] - 1

    @property
    def kept(self) -> np.ndarray:
        """Which pixels of each of the maps I, or I, Q, U, have any weight."""
        return np.array([self.weight[row] > 0 for row in (0, 1, 3)[: self.nfield]])

    @property
    def is_white(self) -> bool:
        return self.colour is None and not self.view.doubted_below

    def colour_up_to(self, lmax: int) -> np.ndarray:
        """(nfield, lmax + 1). Beyond its end the colour keeps its last value."""
        if self.colour is None:
            return np.ones((self.nfield, lmax + 1))
        return self.colour[:, np.minimum(np.arange(lmax + 1), self.colour.shape[1] - 1)]

    def signal(self, sky: np.ndarray, threads: int = 1) -> np.ndarray:
        """Y B a in every pixel, masked or not."""
        maps = np.zeros((self.nfield, self.pixels.npix), self.pixels.grid.precision)
        beamed = harmonics.scale(harmonics.resize(sky, min(harmonics.lmax_of(sky), self.lmax)), self.beam)
        self.view.add_signal(maps, beamed, self.pixels.grid, threads)
        return maps

    def destriped(self, maps: np.ndarray) -> np.ndarray:
        """Its maps without the stripes that it drops, if any."""
        if not self.view.stripes:
            return maps
        assert isinstance(self.pixels, Car)
        return without_stripes(maps, self.kept, self.pixels, self.view.stripes)

    def field_weight(self, field: int) -> np.ndarray:
        """The weight of each pixel for T, or averaged over Q and U for E and B."""
        return self.weight[0] if field == 0 else (self.weight[1] + self.weight[3]) / 2

    def depth(self, field: int) -> np.ndarray:
        """The weight that a pixel of the mean area would have at the place of each."""
        return self.field_weight(field) / self.pixels.relative_areas()

    def kept_area(self, field: int) -> float:
        """In pixels of the mean area."""
        return float(self.pixels.relative_areas().sum(where=self.field_weight(field) > 0, dtype=np.float64))
