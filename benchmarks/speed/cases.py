"""The observations that are timed. With `shrink` they keep their signal-to-noise ratio at the band limit."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import PUBLIC_DATA, RESULTS, analysis_of, planck_hits
from fnl_mpi.inputs.rules.beams import channel_beam, gaussian_beam
from fnl_mpi.inputs.rules.masks import regrade_mask
from fnl_mpi.inputs.rules.weights import apply_mask
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.draws import gaussian_sky, observe, stream
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.simulation.survey import ecliptic_hits, galactic_mask
from fnl_mpi.sphere.healpix import Healpix, healpy
from fnl_mpi.theory.cosmology import Cosmology, spectra


@dataclass(frozen=True)
class Case:
    """noise: n in μK² sr, for the mean hits. mask_file replaces the made-up mask with its round holes."""

    nside: int
    lmax: int
    fwhm_arcmin: float
    noise: float
    holes: int = 0
    hole_degrees: float = 0.0
    mask_file: str | None = None
    uneven: bool = True
    polarized: bool = False
    real_scan: bool = False

    def shrunk(self, factor: int) -> "Case":
        lmax, spectrum = self.lmax // factor, spectra(Cosmology(), self.lmax).lensed[0, 0]
        noise = self.noise * spectrum[lmax] / spectrum[self.lmax]
        sizes = {"nside": self.nside // factor, "lmax": lmax, "fwhm_arcmin": self.fwhm_arcmin * factor}
        return replace(
            self, **sizes, noise=noise, holes=self.holes // factor**2, hole_degrees=self.hole_degrees * factor
        )

    @property
    def available(self) -> bool:
        return self.mask_file is None or (PUBLIC_DATA / "masks" / self.mask_file).exists()

    def channel(self) -> Channel:
        npix = 12 * self.nside**2
        weight = self.hits().astype(np.float32)[None]
        weight *= 4 * np.pi / npix / self.noise
        apply_mask(weight, self.mask(), "the hits")
        if self.polarized:
            weight = weight * np.array([[1], [0.5], [0.05], [0.5]], dtype=np.float32)
        pixels = Healpix(self.nside)
        beam = channel_beam(gaussian_beam(self.fwhm_arcmin, self.lmax), pixels, 3 if self.polarized else 1, True)
        return Channel(pixels, beam, weight)

    def experiment(self) -> Experiment:
        nfield = 3 if self.polarized else 1
        return Experiment.up_to(self.lmax, [self.channel()], spectra(Cosmology(), self.lmax).lensed[:nfield, :nfield])

    @contextmanager
    def analysis(self, world: Team = SERIAL, **tables: dict[str, Any]) -> Iterator[Analysis]:
        """With the default settings, on one thread, in a folder that is then removed."""
        RESULTS.mkdir(exist_ok=True)
        tables = {"estimator": {"lmax": self.lmax}, "filter": {"lmax": self.lmax}, "parallel": {"threads": 1}} | tables
        with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
            yield analysis_of(self.channel(), Path(world.broadcast(folder)), world, **tables)
            world.barrier()

    def hits(self) -> np.ndarray:
        """With a mean of 1."""
        if not (self.uneven and self.real_scan):
            return ecliptic_hits(self.nside) if self.uneven else np.ones(12 * self.nside**2)
        return planck_hits(self.nside)

    def mask(self) -> np.ndarray:
        if self.mask_file is None:
            return galactic_mask(self.nside, self.holes, self.hole_degrees)
        return regrade_mask(healpy().read_map(PUBLIC_DATA / "masks" / self.mask_file) > 0.5, self.nside, self.mask_file)


def draw_maps(experiment: Experiment) -> list[np.ndarray]:
    sky = gaussian_sky(experiment.spectrum, stream(1, "benchmark", 0, "signal"))
    return observe(sky, experiment.channels, seed=1, purpose="benchmark", index=0)


WMAP = Case(512, 750, 18, 0.02, 1500, 0.6)
PLANCK = Case(1024, 2000, 5, 1.2e-4, 3000, 0.2)
PLANCK_REAL = replace(
    PLANCK,
    real_scan=True,
    mask_file="PR3vJan18_temp_lensingmask_gPR2_70_psPR2_143_COT2_smicadx12_smicapoldx12_psPR2_217_sz.fits.gz",
)
FULL_SIZE = replace(PLANCK, nside=2048, lmax=2500)
SMICA = Case(128, 383, 60, 4 * np.pi / (12 * 128**2), mask_file="com_mask_cutoff_0.9_nside_128.fits", uneven=False)
PLANCK_COMMON_MASK = replace(PLANCK_REAL, mask_file=SMICA.mask_file)
