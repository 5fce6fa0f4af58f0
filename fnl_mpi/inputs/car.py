"""A CAR map file: a FITS image, read in strips and brought down to its channel's pixels on the way."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fnl_mpi.config import MapSource
from fnl_mpi.config.text import open_bytes
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.bare import BITPIX, BareArray
from fnl_mpi.inputs.footprint import Footprint
from fnl_mpi.inputs.headers import MAX_COLUMNS, Hdu
from fnl_mpi.inputs.healpix import MapFile, agreed
from fnl_mpi.inputs.rules.blocks import Merge, mean
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.pixelization import Pixelization


@dataclass(frozen=True)
class CarImage(BareArray):
    """Its maps are named by their places, from 1, on the `leading` axes that are longer than 1: "2", or "2,1"."""

    footprint: Footprint
    leading: tuple[int, ...]

    @classmethod
    def of(cls, hdu: Hdu) -> "CarImage":
        axes = [hdu.header[f"NAXIS{axis}"] for axis in range(hdu.header["NAXIS"], 0, -1)]
        if len(axes) < 2 or math.prod(axes[:-2]) > MAX_COLUMNS:
            raise InputError(f"{hdu.path} has shape {tuple(axes)}. A CAR image is a few maps of two axes each.")
        footprint = Footprint.of(hdu.header, (axes[-2], axes[-1]), str(hdu.path))
        leading = tuple(length for length in axes[:-2] if length > 1) or (1,)
        kind, count = np.dtype(BITPIX[hdu.header["BITPIX"]]), math.prod(leading)
        whole = (hdu.path, hdu.index, hdu.header, hdu.start, hdu.size)
        return cls(*whole, kind, axes[-2] * axes[-1], count, False, footprint, leading)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return [",".join(str(place + 1) for place in places) for places in np.ndindex(self.leading)]


@dataclass(frozen=True)
class CarFile(MapFile):
    """`pixels` are those that it is read onto: at first its own."""

    table: CarImage
    pixels: Car
    merge: Merge = mean

    @classmethod
    def of(cls, image: CarImage, source: MapSource) -> "CarFile":
        frame = agreed(image.path, "frame", image.footprint.frame, source.frame)
        return cls(image, image.footprint.pixels, "RING", frame, False)

    def fits(self, pixels: Pixelization) -> bool:
        return isinstance(pixels, Car) and pixels.blocks_of(self.table.footprint.pixels) is not None

    def onto(self, pixels: Pixelization, merge: Merge = mean) -> MapFile:
        if not isinstance(pixels, Car):
            return super().onto(pixels)
        self.table.footprint.require_blocks(pixels, str(self.path))
        return replace(self, pixels=pixels, merge=merge)

    def covered(self) -> np.ndarray:
        return self.table.footprint.covered(self.pixels)

    def beside(self, column: str) -> list[str]:
        *places, last = column.split(",")
        return [",".join([*places, each]) for each in "23"] if (last, self.table.leading[-1]) == ("1", 3) else []

    def cannot_choose(self, wanted: str, key: str, option: str = "") -> InputError:
        return InputError(
            f"{self.path} holds {' × '.join(map(str, self.table.leading))} maps, and does not say which is {wanted}. "
            f'Choose by the places on those axes, as in {key} = {{ file = "{self.path.name}", '
            + (
                f"columns = {self.names[-2:]} }}.".replace("'", '"')
                if option and len(self.names) > 1
                else f'column = "{self.names[0]}" }}.'
            )
        )

    def require_whole(self) -> None:
        self.table.require_whole()

    def _fill(self, out: np.ndarray, columns: Sequence[str], bad: float) -> None:
        image, width = self.table, self.table.footprint.shape[1]
        with ExitStack() as stack:
            # One handle for each map, since gzip can only go forward.
            files = [stack.enter_context(open_bytes(self.path)) for _ in columns]

            def rows(strip: slice) -> np.ndarray:
                values = np.empty((len(columns), (strip.stop - strip.start) * width))
                for row, file, name in zip(values, files, columns, strict=True):
                    first = image.names.index(name) * image.npix + strip.start * width
                    file.seek(image.start + first * image.kind.itemsize)
                    row[:] = image.physical(image.take(file, len(row), image.kind), "BSCALE", "BZERO", "BLANK")
                return self._mark_bad(values, bad).reshape(len(columns), -1, width)

            image.footprint.gather(rows, self.pixels, self.merge, out)
            # Reading past the end makes gzip verify its checksum.
            files[-1].seek(image.start + image.size)
            files[-1].read(2881)

    def facts(self, columns: Sequence[str]) -> dict[str, str]:
        own = self.table.footprint.pixels
        facts = {"column": " and ".join(columns), "pixels": str(own), "frame": str(self.frame)}
        return facts | ({"read as": str(self.pixels)} if self.pixels != own else {})
