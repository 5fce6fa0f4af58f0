"""Sky maps: finding I, Q and U in a file, and writing maps and a_lm."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from fnl_mpi.channels import nside_of
from fnl_mpi.config import MapSource
from fnl_mpi.errors import InputError
from fnl_mpi.files.healpix import MapFile, open_map
from fnl_mpi.files.units import MICROKELVIN
from fnl_mpi.sphere.alm import lmax_of

I_NAMES = ("TEMPERATURE", "I_STOKES", "T", "I", "SIGNAL")
Q_NAMES = ("Q_POLARISATION", "Q_POLARIZATION", "Q_STOKES", "Q")
U_NAMES = ("U_POLARISATION", "U_POLARIZATION", "U_STOKES", "U")
_NOT_TEMPERATURE = (*Q_NAMES, *U_NAMES, "N_OBS", "HITS", "TMASK", "PMASK", "II_COV")
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}


@dataclass(frozen=True)
class Stokes:
    """Where I, or Q and U, are: a file and its columns."""

    file: MapFile
    columns: list[str]

    def read(self, out: np.ndarray, scale: float = 1.0, polcconv: str = "COSMO") -> None:
        """Fill `out` with the maps times `scale`, turning IAU's U into COSMO's."""
        self.file.read(self.columns, out=out)
        out *= scale
        if polcconv == "IAU" and len(out) == 2:
            out[1] *= -1

    def unit(self, declared: str | None) -> str | None:
        """The unit that the columns share, or None if neither the header nor the config gives one."""
        found = {self.file.unit(column, declared) for column in self.columns} - {None}
        if len(found) > 1:
            raise InputError(f"{self.file.path}: the columns {' and '.join(self.columns)} have different units.")
        return found.pop() if found else None


def find_temperature(source: MapSource, key: str) -> Stokes:
    """Find I: the column that the config names (the first of three), the one with a usual name, or the only one."""
    file = open_map(source)
    if named := file.named(source, (1, 3)):
        return Stokes(file, named[:1])
    only = file.names[0] if len(file.names) == 1 and file.names[0] not in _NOT_TEMPERATURE else None
    if column := file.find(I_NAMES) or only:
        return Stokes(file, [column])
    raise file.cannot_choose("the temperature", key)


def find_polarization(source: MapSource, *, own_file: bool = False) -> Stokes | None:
    """Find Q and U beside I, or in a file of their own. None if the column names do not show them."""
    file = open_map(source)
    named = file.named(source, (2,) if own_file else (1, 3))
    if len(named) > 1:
        return Stokes(file, named[-2:])
    # I_STOKES_INP goes with Q_STOKES_INP, and a column of an unknown family with no Q and U at all.
    if named and named[0] not in I_NAMES:
        family = [letter + named[0][1:] for letter in "QU"]
        return Stokes(file, family) if named[0][0] in "IT" and set(family) <= set(file.names) else None
    q, u = file.find(Q_NAMES), file.find(U_NAMES)
    return Stokes(file, [q, u]) if q and u else None


def write_map(
    path: Path,
    maps_uk: np.ndarray,
    *,
    unit: str,
    frame: str | None,
    header: Mapping[str, Any],
    column: str | None = None,
) -> None:
    """Write RING maps (1 or 3, npix) in μK as a HEALPix file in `unit`, in the precision that they have.

    `header` adds keywords, each a value or a (value, comment) pair. Q and U are in the COSMO convention.
    `column` names the column of a map that is no temperature, such as a mask; it is written with no unit.
    """
    from astropy.io import fits

    maps = np.atleast_2d(maps_uk)
    npix = maps.shape[1]
    width = 1024 if npix % 1024 == 0 else 1
    form = f"{width}{'E' if maps.dtype == np.float32 else 'D'}"
    columns = [
        fits.Column(
            column or names[0], form, None if column else unit, array=(values / MICROKELVIN[unit]).reshape(-1, width)
        )
        for names, values in zip((I_NAMES, Q_NAMES, U_NAMES), maps, strict=False)
    ]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside_of(maps), FIRSTPIX=0, LASTPIX=npix - 1)
    table.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    if frame:
        table.header["COORDSYS"] = _COORDSYS[frame]
    if len(maps) == 3:
        table.header["POLCCONV"] = "COSMO"
    table.header.update(header)
    _write(Path(path), [table])


def write_alm(path: Path, alm: np.ndarray) -> None:
    """Write a_lm (nfield, nalm) in μK, one extension per field, as `healpy.read_alm` reads them."""
    from astropy.io import fits

    alm = np.atleast_2d(alm)
    lmax = lmax_of(alm)
    m, ell = np.triu_indices(lmax + 1)
    extensions = []
    for name, values in zip("TEB", alm, strict=False):
        columns = [
            fits.Column("index", "J", "l*l+l+m+1", array=ell * ell + ell + m + 1),
            fits.Column("real", "D", "uK", array=values.real),
            fits.Column("imag", "D", "uK", array=values.imag),
        ]
        extensions.append(fits.BinTableHDU.from_columns(columns, name=name))
        extensions[-1].header.update({"MAX-LPOL": lmax, "MAX-MPOL": lmax})
    _write(Path(path), extensions)


def _write(path: Path, extensions: list[Any]) -> None:
    """Write under another name and then rename, so that no half-written file passes for whole."""
    from astropy.io import fits

    draft = path.parent / f".{uuid4().hex}.part{'.gz' if path.suffix == '.gz' else ''}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(draft)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
