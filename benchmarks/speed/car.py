"""CAR maps: a solve beside the same one on HEALPix, and reading a map of ACT's size."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from benchmarks.common import RESULTS, peak_bytes
from benchmarks.speed.cases import Case
from benchmarks.speed.solve import solve_cost
from fnl_mpi.config import parse_config
from fnl_mpi.inputs.read import read_inputs, read_maps
from fnl_mpi.inputs.rules.beams import gaussian_beam
from fnl_mpi.inputs.rules.channels import assemble
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.view import View
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.rotation import angles_of

SOUTH, NORTH = -63.0, 23.0


@dataclass(frozen=True)
class Band(Case):
    """A case cut to ACT's declinations. With `car` it is on the grid that a finer map is brought down to."""

    car: bool = False

    def channel(self) -> Channel:
        healpix = Healpix(self.nside)
        pixels = Car.band(2 * self.lmax, SOUTH, NORTH) if self.car else healpix
        angles = angles_of(pixels.directions(np.arange(pixels.npix)))
        latitude = 90 - np.degrees(angles[:, 0])
        depth = healpix.sample(self.hits() * self.mask(), angles) * (latitude > SOUTH) * (latitude < NORTH)
        weight = (depth * pixels.grid.pixel_areas() / self.noise).astype(np.float32)[None]
        beams = gaussian_beam(self.fwhm_arcmin, self.lmax)
        return assemble(pixels, beams, weight, (), window=True, merged=1, view=View())


def car_solve(case: Case) -> dict[str, Any]:
    """Both costs are in transforms of the HEALPix map."""
    healpix, car = (solve_cost(Band(**vars(case), car=car)) for car in (False, True))
    found = {name: {key: each[key] for key in ("steps", "cost")} for name, each in (("healpix", healpix), ("car", car))}
    seconds = [each["cost"] * each["transform_seconds"] for each in (healpix, car)]
    return found | {"car_over_healpix": seconds[1] / seconds[0]}


def reading(rows: int = 10320, lmax: int = 3000) -> dict[str, Any]:
    """A map and its inverse variance in ACT's layout. They take 3.6 GB of disk. Run it in a fresh process."""
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        paths = [Path(folder, name) for name in ("map.fits", "ivar.fits")]
        for path in paths:
            _write_image(path, rows)
        channel = {"map": paths[0], "unit": "uK", "noise_inverse_variance": paths[1], "beam_fwhm_arcmin": 1.4}
        config = parse_config({"output": folder, "channel": channel, "estimator": {"lmax": lmax}})
        start = time.process_time()
        inputs = read_inputs(config)
        read_maps(config, inputs)
        seconds = time.process_time() - start
    return {"pixels": str(inputs.channels[0].pixels), "seconds": seconds, "peak_gb": peak_bytes() / 1e9}


def _write_image(path: Path, rows: int) -> None:
    strip = np.random.default_rng(0).uniform(1, 2, (120, 43200)).astype(">f4")
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": 43200, "NAXIS2": rows, "CTYPE1": "RA---CAR"}
    cards |= {"CTYPE2": "DEC--CAR", "CDELT1": -1 / 120, "CDELT2": 1 / 120, "CRPIX1": 21600.5, "CRPIX2": 7560.5}
    with path.open("wb") as file:
        file.write(fits.Header(cards).tostring().encode())
        for first in range(0, rows, len(strip)):
            strip[: rows - first].tofile(file)
