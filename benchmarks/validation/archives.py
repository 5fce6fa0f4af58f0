"""Simulated files under the names and in the layouts of the Planck, WMAP and ACT archives, for the configs in jobs/.

healpy and pixell observe one lensed sky with no primordial f_NL. With `shrink` above 1 every angle is so many times
larger, and the noise is raised to meet the signal at the same share of lmax.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from benchmarks.common import PUBLIC_DATA, planck_hits
from fnl_mpi.observation.draws import gaussian_sky
from fnl_mpi.observation.lensing import Lens
from fnl_mpi.simulation.survey import ecliptic_hits, galactic_mask
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.theory.cosmology import Cosmology, spectra

ARCMIN = np.radians(1 / 60)
LENSING_MASK = "masks/PR3vJan18_temp_lensingmask_gPR2_70_psPR2_143_COT2_smicadx12_smicapoldx12_psPR2_217_sz.fits.gz"
ACT = "act_dr6.02_std_AA_night_pa5_f090_4way"


class Archives:
    def __init__(self, folder: Path, shrink: int = 1) -> None:
        self.folder, self.shrink, self.lmax, self.rng = folder, shrink, 4000 // shrink, np.random.default_rng(1)
        self.spectrum = spectra(Cosmology(), self.lmax).lensed
        folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def sky(self) -> np.ndarray:
        """T, E and B in μK, in Galactic coordinates. It is kept, so that each archive can be written alone."""
        if not (path := self.folder / "sky.npy").exists():
            rng = np.random.default_rng(0)
            np.save(path, Lens.of(Cosmology(), self.spectrum)(gaussian_sky(self.spectrum, rng), rng))
        return np.load(path)

    def planck_smica(self) -> None:
        """The 143 GHz scan and the lensing mask. The halves differ in depth by place, and have 1/f noise."""
        nside, ell = 2048 // self.shrink, np.maximum(np.arange(self.lmax + 1), 2) * self.shrink
        beams = hp.gauss_beam(5 * ARCMIN * self.shrink, self.lmax, pol=True).T[:2]
        sky = self._maps(self.sky, nside, (beams * Healpix(nside).window(self.lmax))[[0, 1, 1]])
        mask = hp.ud_grade(hp.read_map(PUBLIC_DATA / LENSING_MASK), nside) > 0.7
        hits = planck_hits(nside)
        hits *= np.mean(1 / hits[mask])
        share = 0.5 + 0.1 * hp.pix2vec(nside, np.arange(len(hits)))[0]
        levels = np.array([[33 * self._louder(0, 1600)], *[[60 * self._louder(1, 700)]] * 2]) * ARCMIN
        excess, full = np.array([300 / ell, 150 / ell, 150 / ell]), np.zeros_like(sky)
        for name, part in (("hm1", share), ("hm2", 1 - share)):
            noise = self._maps(self._white(3), nside, np.sqrt(excess))
            noise += self.rng.standard_normal(sky.shape, np.float32) / hp.nside2resol(nside)
            half = sky + noise * levels / np.sqrt(hits * part)
            full += part * half
            self._table(f"COM_CMB_IQU-smica_2048_R3.00_{name}.fits", self._stokes(half), "K_CMB")
        masks = {"TMASK": mask, "PMASK": mask}
        self._table("COM_CMB_IQU-smica_2048_R3.00_full.fits", self._stokes(full) | masks, "K_CMB")
        beams[:, :2] = 0
        columns = [
            fits.Column(name, "E", array=beam) for name, beam in zip(("INT_BEAM", "POL_BEAM"), beams, strict=True)
        ]
        with fits.open(self.folder / "COM_CMB_IQU-smica_2048_R3.00_full.fits", "append") as file:
            file.append(fits.BinTableHDU.from_columns(columns))
        # Pixels that one half missed lie along scan rings, which run through the ecliptic poles.
        longitude = hp.Rotator(coord="GE")(*hp.pix2ang(nside, np.arange(len(hits))))[1]
        seen = longitude % np.radians(20) > 3 * ARCMIN * self.shrink
        for kind, column in (("Int", "TMASK"), ("Pol", "PMASK")):
            self._table(f"COM_Mask_CMB-common-Mask-{kind}_2048_R3.00.fits", {column: mask})
            self._table(f"COM_Mask_CMB-HM-Misspix-Mask-{kind}_2048_R3.00.fits", {column: seen})

    def wmap9_v(self) -> None:
        """A made-up scan and mask, with white noise."""
        nside = 512 // self.shrink
        mask, ell = galactic_mask(nside, 500 // self.shrink**2, 0.6 * self.shrink), np.arange(self.lmax + 1)
        self._table("wmap_temperature_kq75_analysis_mask_r9_9yr_v5.fits", {"TEMPERATURE": 0 * mask, "N_OBS": mask})
        for name, sigma0, fwhm, mean in (("V1", 3.314, 19.8, 1400), ("V2", 2.949, 19.5, 1400)):
            counts = mean * ecliptic_hits(nside) * (self.shrink / self._louder(0, 500)) ** 2
            beam = hp.gauss_beam(fwhm * ARCMIN * self.shrink, self.lmax)
            (values,) = self._maps(self.sky[:1], nside, beam[None] * Healpix(nside).window(self.lmax)[:1]) / 1e3
            values += self.rng.normal(size=len(mask)) * sigma0 / np.sqrt(counts)
            self._table(f"wmap_forered_imap_r9_9yr_{name}_v5.fits", {"TEMPERATURE": values, "N_OBS": counts}, "mK")
            rows = np.column_stack([ell, beam, 0 * beam])[: 1500 // self.shrink]
            np.savetxt(self.folder / f"wmap_ampl_bl_{name}_9yr_v5p1.txt", rows, header="l, b_l, fractional error")

    def act(self) -> None:
        """ACT's band and its real beam. The noise has a knee at l = 1500, and the ground adds stripes to each split."""
        from pixell import curvedsky, enmap

        shape, wcs = enmap.band_geometry(np.radians([-63, 23]), res=0.5 * ARCMIN * self.shrink)
        header, ell = fits.Header(wcs.to_header()), np.maximum(np.arange(self.lmax + 1), 2) * self.shrink
        table = np.loadtxt(PUBLIC_DATA / "beams/coadd_pa5_f090_night_beam_tform_jitter_cmb.txt")[:: self.shrink]
        table[:, 0] /= self.shrink
        np.savetxt(self.folder / "coadd_pa5_f090_night_beam_tform_jitter_cmb.txt", table, header="l, B_l, error modes")

        def image(alm: np.ndarray, window: np.ndarray) -> np.ndarray:
            return curvedsky.alm2map(hp.almxfl(alm, window), enmap.zeros(shape, wcs, np.float32))

        equatorial = hp.Rotator(coord="GC").rotate_alm(self.sky[0])
        sky = np.asarray(enmap.apply_window(image(equatorial, table[:, 1] / table[0, 1])), np.float32)
        dec, ra = (np.float32(axis) for axis in enmap.posaxes(shape, wcs))
        depth = (1 + 0.5 * np.sin(ra)) * (1 + 0.4 * np.cos(3 * dec))[:, None]
        depth /= np.float32(20 * self._louder(0, 2500) * ARCMIN) ** 2
        areas = np.float32(np.cos(dec) * (0.5 * ARCMIN * self.shrink) ** 2)[:, None]
        fits.writeto(self.folder / f"{ACT}_coadd_ivar.fits", depth * areas, header, overwrite=True)
        # Nothing but the map-maker's own loss of large scales limits the atmosphere.
        excess, coadd = (np.maximum(ell, 300) / 1500) ** -3.0, np.zeros_like(sky)
        for number in range(4):
            noise = image(self._white(1)[0], np.sqrt(excess)) + self.rng.standard_normal(shape, np.float32) / areas**0.5
            split = (
                sky
                + 2 * np.asarray(noise) / np.sqrt(depth)
                + np.float32(10 * np.sin(40 / self.shrink * dec + number))[:, None]
            )
            coadd += split / 4
            self._image(f"{ACT}_set{number}_map_srcfree.fits", split, header)
        self._image(f"{ACT}_coadd_map_srcfree.fits", coadd, header)
        pole = hp.ang2vec(*hp.Rotator(coord="GC")(0.0, 0.0))
        height = np.cos(dec)[:, None] * (pole[0] * np.cos(ra) + pole[1] * np.sin(ra)) + pole[2] * np.sin(dec)[:, None]
        keep = (np.abs(height) > 0.3) & (np.abs(np.degrees(dec) + 20) < 40)[:, None]
        fits.writeto(self.folder / "act_mask.fits", np.uint8(keep), header, overwrite=True)

    def _louder(self, field: int, ell: int) -> float:
        """The factor on the noise's amplitude that keeps its ratio to the signal at this l."""
        full = spectra(Cosmology(), ell).lensed[field, field]
        return float(np.sqrt(full[ell // self.shrink] / full[ell]))

    def _white(self, rows: int) -> np.ndarray:
        alm = self.rng.standard_normal((rows, hp.Alm.getsize(self.lmax), 2)) @ [1, 1j] / np.sqrt(2)
        alm[:, : self.lmax + 1] = alm[:, : self.lmax + 1].real * np.sqrt(2)
        return alm

    def _maps(self, alm: np.ndarray, nside: int, windows: np.ndarray) -> np.ndarray:
        scaled = [hp.almxfl(row, window) for row, window in zip(alm, windows, strict=True)]
        return np.atleast_2d(hp.alm2map(scaled if len(alm) > 1 else scaled[0], nside)).astype(np.float32)

    def _stokes(self, maps: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), maps / 1e6, strict=True))

    def _table(self, name: str, columns: Mapping[str, np.ndarray], unit: str | None = None) -> None:
        plain = [column.endswith(("MASK", "N_OBS")) for column in columns]
        hp.write_map(
            self.folder / name,
            [hp.reorder(np.float32(values), r2n=True) for values in columns.values()],
            nest=True,
            coord="G",
            dtype=[np.uint8 if column.endswith("MASK") else np.float32 for column in columns],
            column_names=list(columns),
            column_units=[None if bare else unit for bare in plain],
            extra_header=[("POLCCONV", "COSMO")],
            overwrite=True,
        )

    def _image(self, name: str, temperature: np.ndarray, header: fits.Header) -> None:
        """Q and U are there, but empty."""
        stokes = np.zeros((3, *temperature.shape), np.float32)
        stokes[0] = temperature
        fits.writeto(self.folder / name, stokes, header + fits.Header({"POLCCONV": "IAU"}), overwrite=True)
