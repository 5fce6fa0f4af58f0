"""Surveys with coloured noise, which is drawn with healpy. They are shrunk in l, with real scans and masks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from benchmarks.common import PUBLIC_DATA, planck_hits
from fnl_mpi.config import parse_config
from fnl_mpi.parallel import SERIAL
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.theory.cosmology import Cosmology, spectra

GIVEN = {"noise_spectrum": "nl.txt", "hits": "hits.fits"}
SPLITS = {"splits": ["one.fits", "two.fits"]}


@dataclass
class Survey:
    """`power` is N_l, and `variance` its pattern, which is 1 in the mean over the kept sky and 0 elsewhere."""

    nside: int
    lmax: int
    fwhm: float
    power: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, name: str, nside: int, lmax: int | None = None, crossing: float = 0.8) -> "Survey":
        """The name is planck or so. The noise overtakes the signal at that share of lmax, by default 2 nside."""
        lmax, ell = lmax or 2 * nside, np.maximum(np.arange(3 * nside), 2)
        mask = hp.read_map(PUBLIC_DATA / "masks/com_mask_cutoff_0.9_nside_128.fits")
        if name == "planck":
            hits, fwhm, colour = planck_hits(nside), 5 * 2000 / lmax, 1 + 0.5 * lmax / ell
        else:
            hits = hp.ud_grade(hp.read_map(PUBLIC_DATA / "hits/total_hits_LA_classical.fits.gz", dtype=float), nside)
            mask = mask[hp.ang2pix(128, *hp.Rotator(coord="CG")(*hp.pix2ang(128, np.arange(len(mask)))))]
            table = np.loadtxt(PUBLIC_DATA / "noise/SO_LAT_Nell_T_atmv1_baseline_fsky0p4_ILC_CMB.txt")
            fwhm, colour = 1.4 * 4000 / lmax, np.interp(ell * 3000 / lmax, *table.T[:2])
        kept = (hp.ud_grade(mask, nside) > 0.7) & (hits > 0.1 * np.median(hits[hits > 0]))
        variance, equal = kept / np.where(kept, hits, 1), int(crossing * lmax)
        signal = spectra(Cosmology(), equal).lensed[0, 0] * hp.gauss_beam(np.radians(fwhm / 60), equal) ** 2
        return cls(nside, lmax, fwhm, colour * signal[equal] / colour[equal], variance / variance[kept].mean())

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        white, lmax = self.power.min(), len(self.power) - 1
        alm = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j] / np.sqrt(2)
        alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
        even = hp.alm2map(hp.almxfl(alm, np.sqrt(self.power - white)), self.nside)
        return (even + rng.normal(size=len(even)) * np.sqrt(white / hp.nside2pixarea(self.nside))) * self.variance**0.5

    def signal(self, sky: np.ndarray) -> np.ndarray:
        return hp.alm2map(sky[0], self.nside, fwhm=np.radians(self.fwhm / 60)) * (self.variance > 0)

    def write(self, folder: Path, sky: np.ndarray, rng: np.random.Generator) -> None:
        """The files of `GIVEN` and `SPLITS`."""
        halves = [self.signal(sky) + np.sqrt(2) * self.noise(rng) for _ in range(2)]
        maps = {"map": np.mean(halves, axis=0), "one": halves[0], "two": halves[1], "mask": 1.0 * (self.variance > 0)}
        maps["hits"] = maps["mask"] / np.where(self.variance > 0, self.variance, 1)
        for name, values in maps.items():
            write(folder / f"{name}.fits", values)
        np.savetxt(folder / "nl.txt", np.column_stack([np.arange(len(self.power)), self.power]))

    def analysis(self, folder: Path, output: str, keys: dict[str, Any], **montecarlo: Any) -> Analysis:
        channel = {"map": "map.fits", "unit": "uK", "beam_fwhm_arcmin": self.fwhm, "pixel_window": False} | keys
        tables = {"estimator": {"lmax": self.lmax, "lmax_steps": []}, "montecarlo": montecarlo}
        config = parse_config({"output": output, "mask": "mask.fits", "channel": channel} | tables, folder)
        return Analysis.of(config, SERIAL)


def write(path: Path, values: np.ndarray) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    hp.write_map(path, values, dtype=np.float32, overwrite=True)
    return str(path)
