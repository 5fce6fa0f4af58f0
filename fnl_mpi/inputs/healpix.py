"""A HEALPix map file: what its header says, and its columns in RING order."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base

from fnl_mpi.cluster.memory import require_memory
from fnl_mpi.config import MapSource, units
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.bare import BareArray
from fnl_mpi.inputs.fits import Extension
from fnl_mpi.inputs.rules.blocks import Merge, mean
from fnl_mpi.inputs.rules.maps import BAD_MAGNITUDE
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.pixelization import Pixelization

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MapFile:
    """A table of HEALPix maps. If it is `partial`, its first column holds the pixel numbers."""

    table: Extension | BareArray
    pixels: Pixelization
    ordering: str
    frame: str | None
    partial: bool

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def nside(self) -> int:
        assert isinstance(self.pixels, Healpix)
        return self.pixels.nside

    @property
    def npix(self) -> int:
        return self.pixels.npix

    @property
    def names(self) -> list[str]:
        return self.table.names[self.partial :]

    @property
    def bare(self) -> bool:
        return isinstance(self.table, BareArray)

    def fits(self, pixels: Pixelization) -> bool:
        """Whether it can be read `onto` these pixels."""
        return pixels == self.pixels

    def onto(self, pixels: Pixelization, merge: Merge = mean) -> "MapFile":
        """The file as its channel reads it. Only a CAR image may have finer pixels, which `merge` then joins."""
        if pixels != self.pixels:
            raise InputError(
                f"{self.path} has {self.pixels}, but its channel's map has {pixels}. They must be the same."
            )
        return self

    def covered(self) -> np.ndarray:
        """Which pixels the file has room for."""
        return np.ones(self.npix, bool)

    def beside(self, column: str) -> list[str]:
        """Q and U, if their places in an array follow from that of I."""
        return self.names[1:] if column == "1" and len(self.names) == 3 else []

    def find(self, known: Sequence[str]) -> str | None:
        """The one column that has a name in `known`, or None if there is none or more than one. - counts as _."""
        found = [name for name in self.names if re.sub("[- ]", "_", name) in known]
        return found[0] if len(found) == 1 else None

    def named(self, source: MapSource, counts: Sequence[int] = (1,)) -> list[str]:
        """The columns that the config names, which must exist and number one of `counts`; empty if it names none."""
        chosen = [name.strip().upper() for name in source.named]
        for name in chosen:
            if self.names.count(name) > 1:
                raise InputError(f"{self.path} has several columns named {name}. Give each its own name.")
            if name not in self.names:
                raise InputError(f"{self.path} has no column {name}. Its columns are {', '.join(self.names)}.")
        if chosen and (len(chosen) not in counts or len(set(chosen)) < len(chosen)):
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{self.path}: name {wanted} different columns here, not {', '.join(chosen)}.")
        return chosen

    def cannot_choose(self, wanted: str, key: str, option: str = 'column = "NAME"') -> InputError:
        """The fault to raise when the column names do not say which holds `wanted`."""
        return InputError(
            f"{self.path} does not say which column holds {wanted}. Its columns are {', '.join(self.names)}. "
            f'Choose with {key} = {{ file = "{self.path.name}", {option} }}.'
        )

    def stated_unit(self, column: str) -> str:
        """As the header spells it, for this column or else for all."""
        return self.table.shared_unit if units.is_blank(text := self.table.unit(column)) else text

    def unit(self, column: str, declared: str | None, *, squared: bool = False) -> str | None:
        """The column's unit from its header or the config, which must agree; None if neither gives one."""
        text = self.stated_unit(column)
        if squared and text != self.table.unit(column) and not self.bare and units.temperature_unit(text):
            # The unit of a whole table is that of its maps, and not of their variances.
            text = "" if declared else f"{text}^2"
        parse, other = (units.squared_unit, units.temperature_unit)[:: 1 if squared else -1]
        kind = "K2, mK2 or uK2, as a variance is" if squared else "K, mK or uK (thermodynamic)"
        if declared and not parse(declared):
            raise InputError(f"{self.path}: unit = {declared!r} is not {kind}.")
        found = parse(text)
        if found and declared and found != declared:
            raise InputError(
                f"{self.path}: the header gives {column} in {text}, but the config says unit = {declared!r}. "
                "Remove or correct that key."
            )
        if not found and not units.is_blank(text):
            if not declared or other(text) or re.search(r"jy|rj|ant|bright|/|count|hit", text.lower()):
                raise InputError(
                    f"{self.path}: {column} is in {text}, not {kind}. Convert it, or choose another column."
                )
            log.warning("%s: the header's unit %r is not understood; using %s", self.path, text, declared)
        return found or declared

    def polcconv(self, declared: str | None = None) -> str | None:
        """COSMO or IAU from the header or the config, which must agree; None if neither says."""
        found = self.table.keyword("POLCCONV", "POLCONV", "POL_CONV").upper()
        if found and found not in ("COSMO", "IAU") and not units.is_blank(found) and not declared:
            raise InputError(f"{self.path}: POLCCONV = {found} is neither COSMO nor IAU. Set polcconv in the channel.")
        return agreed(self.path, "polcconv", found if found in ("COSMO", "IAU") else None, declared)

    def require_whole(self) -> None:
        """Refuse a file that does not hold all that its header promises."""
        expected = self.table.length(self.table.names[0]) if self.partial else self.npix
        for name in self.names:
            if (length := self.table.length(name)) != expected:
                fault = "is cut off" if length < expected else "has a wrong header"
                raise InputError(
                    f"{self.path} {fault}: column {name} holds {length} pixels of the {expected} at nside {self.nside}."
                )
        self.table.require_whole()

    def read(
        self,
        columns: Sequence[str],
        dtype: type = np.float64,
        out: np.ndarray | None = None,
        bad: float = BAD_MAGNITUDE,
    ) -> np.ndarray:
        """Return (len(columns), npix) in RING order, with NaN in absent pixels and for magnitudes above `bad`."""
        self.require_whole()
        if out is None:
            require_memory(len(columns) * self.npix * np.dtype(dtype).itemsize, f"{self.path} ({self.pixels})")
            out = np.empty((len(columns), self.npix), dtype)
        self._fill(out, columns, bad)
        return out

    def _fill(self, out: np.ndarray, columns: Sequence[str], bad: float) -> None:
        if self.partial:
            out[:] = np.nan
        listed = np.zeros(self.npix if self.partial else 0, bool)
        base = Healpix_Base(self.nside, "RING")
        done = 0
        for pieces in self.table.stream(*self.table.names[: self.partial], *columns):
            size = len(pieces[0])
            pixels = self._listed_pixels(pieces.pop(0), listed) if self.partial else np.arange(done, done + size)
            if self.ordering == "NESTED":
                pixels = base.nest2ring(pixels)
            for row, values in zip(out, pieces, strict=True):
                row[pixels] = self._mark_bad(values, bad)
            done += size
        if self.partial and np.count_nonzero(listed) < done:
            raise InputError(f"{self.path} lists some pixels more than once.")

    def facts(self, columns: Sequence[str]) -> dict[str, str]:
        """What was understood of the header, for the user to check."""
        return {
            "column": ", ".join(columns) + (f" (HDU {self.table.index})" if self.table.index > 1 else ""),
            "nside": str(self.nside),
            "ordering": self.ordering + (", partial sky" if self.partial else ""),
            "frame": self.frame or "not given",
        }

    def _listed_pixels(self, numbers: np.ndarray, listed: np.ndarray) -> np.ndarray:
        if not np.all((numbers >= 0) & (numbers < self.npix) & (numbers == np.floor(numbers))):
            raise InputError(f"{self.path} is a partial map whose first column is not pixels of nside {self.nside}.")
        pixels = numbers.astype(np.int64)
        listed[pixels] = True
        return pixels

    def _mark_bad(self, values: np.ndarray, bad: float) -> np.ndarray:
        values[~(np.abs(values) <= bad)] = np.nan
        marker = self.table.header.get("BAD_DATA")
        if isinstance(marker, int | float) and abs(marker) < bad:
            values[(values == marker) | (values == float(np.float32(marker)))] = np.nan
        return values


def agreed(path: Path, key: str, found: str | None, declared: str | None) -> str | None:
    if found and declared and found != declared:
        raise InputError(f"{path}: the header says {found}, but the config says {key} = {declared!r}. Remove that key.")
    return found or declared
