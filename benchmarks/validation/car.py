"""CAR maps: one sky on three grids, and a Simons-like band with 1/f noise, alone and with a Planck-like channel.

python -m benchmarks.validation.car [--lmax L] [WORD ...], alone or under mpiexec. The surveys are scaled to lmax.
"""

import argparse
import re
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import RESULTS, save
from benchmarks.validation.cases import Case
from benchmarks.validation.recovery import recovery
from fnl_mpi.cluster.guard import guarded
from fnl_mpi.commands.montecarlo import montecarlo
from fnl_mpi.config import parse_config
from fnl_mpi.errors import FnlError
from fnl_mpi.estimator.estimate import Estimator
from fnl_mpi.inputs.rules.beams import gaussian_beam
from fnl_mpi.inputs.rules.channels import assemble
from fnl_mpi.observation.channel import Channel
from fnl_mpi.observation.draws import gaussian_sky, stream
from fnl_mpi.observation.view import View
from fnl_mpi.parallel import SERIAL, Team
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.pipeline.data import ArraySource
from fnl_mpi.pipeline.normalization import normalize
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.simulation.survey import ecliptic_hits, galactic_mask
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.pixelization import Pixelization
from fnl_mpi.sphere.rotation import Rotation, rotation
from fnl_mpi.theory.cosmology import Cosmology, spectra

FOLDER = RESULTS / "validation" / "car"
SAME_SKY = 0.02
# In pixels so wide, the part of the window that the filter's mean leaves out is noise of about SAME_SKY in the rms.
COARSEST = "90°/lmax"


def channel_on(
    pixels: Pixelization, depth: Any, lmax: int, reach: tuple[float, ...], view: View, fwhm: float = 60.0
) -> Channel:
    """Where `depth` is 1, white noise equals the signal at these shares of lmax, in T and if given in E."""
    beams, spectrum = gaussian_beam(fwhm * 256 / lmax, pixels.lmax), spectra(Cosmology(), lmax).lensed
    ells = [round(share * lmax) for share in reach]
    t, *e = (1 / (spectrum[field, field, ell] * beams[0, ell] ** 2) for field, ell in enumerate(ells))
    weight = np.outer([t, e[0], 0, e[0]] if e else [t], depth * pixels.grid.pixel_areas()).astype(np.float32)
    return assemble(pixels, beams, weight, (), window=True, merged=1, view=view)


def analysis_of(channels: list[Channel], output: Path, world: Team, lmax: int, count: int | None) -> Analysis:
    estimator = {"lmax": lmax, "fields": "T" if channels[0].nfield == 1 else "TE", "lmax_steps": []}
    tables = {"estimator": estimator, "montecarlo": {"count": count}, "filter": {"lmax": 3 * lmax // 2 - 1}}
    config = parse_config({"output": output, "channel": {"map": "none"}, **tables})
    source = ArraySource(channels, [np.zeros((each.nfield, each.pixels.npix)) for each in channels])
    return Analysis.start(Settings.of(config), source, output, world)


@dataclass(frozen=True)
class Survey(Case):
    """`cut_modes` leaves out the band's l < lmax/5, and stripes twice as wide as ACT's are beside l = 2500."""

    ground: bool = True
    space: bool = False
    cut_modes: bool = False

    def channels(self) -> list[Channel]:
        fields, found = slice(1 + self.polarized), []
        if self.space:
            depth = ecliptic_hits(self.nside) * galactic_mask(self.nside, 10, 1.5 * 256 / self.lmax)
            view = View(Rotation("galactic", "equatorial")) if self.ground else View()
            found.append(channel_on(Healpix(self.nside), depth, self.lmax, (0.55, 0.3)[fields], view))
        if self.ground:
            pixels = Car.band(2 * self.lmax, -63, 23)
            directions = pixels.directions(np.arange(pixels.npix))
            depth = (1 + 0.5 * directions[:, 0]) * (np.abs(directions @ rotation("equatorial", "galactic")[2]) > 0.17)
            view = (
                View(lmin=self.lmax // 5, stripes=(0.072 * self.lmax, 0.04 * self.lmax)) if self.cut_modes else View()
            )
            channel = channel_on(pixels, depth, self.lmax, (1.0, 0.8)[fields], view, 40.0)
            # The knees of the Simons Observatory's 93 GHz band, as shares of l = 3000.
            ell = np.maximum(np.arange(pixels.lmax + 1), 2) / self.lmax
            colour = 1 + np.array([(ell / 0.5) ** -3.5, *[(ell / 0.23) ** -1.4] * 2])
            found.append(replace(channel, colour=colour[: channel.nfield]))
        return found

    def analysis(self, output: Path, world: Team, seed: int = 1) -> Analysis:
        return analysis_of(self.channels(), output, world, self.lmax, self.count)


def same_sky(lmax: int, output: Path, world: Team, skies: int = 20) -> dict[str, Any]:
    """f_NL of whole noiseless skies on CAR grids, against HEALPix's, in σ.

    A pixel holds the sky at its centre, or the true mean over its area. The coarsest pixels are those that `downgrade`
    allows. All grids have the same realizations of the sky, so that the Monte Carlo error of F is common to them.
    """
    channels = {"HEALPix": channel_on(Healpix(lmax // 2), 1, lmax, (1.0,), View())}
    for kind, poles in (("Fejér", False), ("Clenshaw–Curtis", True)):
        coarse, fine = (channel_on(Car.band(n * lmax, poles=poles), 1, lmax, (1.0,), View()) for n in (2, 4))
        channels[f"{kind}, centres"] = replace(coarse, view=View())
        channels |= {f"{kind}, means over 45°/lmax": fine, f"{kind}, means over {COARSEST}": coarse}
    found = {}
    for number, (name, own) in enumerate(channels.items()):
        # The same beam times window, or each grid would rightly weigh the multipoles in its own way.
        channel = replace(own, beam=channels["HEALPix"].beam)
        analysis = analysis_of([channel], output / str(number), world, lmax, 32)
        montecarlo(None, analysis)
        model, normalization = analysis.model, normalize(analysis.model, analysis.work, analysis.world)
        sky_filter, estimator = model.make_filter(SERIAL), Estimator(model.design, normalization)
        drawn = (gaussian_sky(model.experiment.spectrum, stream(1, "same sky", i, "signal")) for i in range(skies))
        rows = [estimator.results(estimator.statistics(sky_filter([channel.signal(sky)]).x))[0] for sky in drawn]
        found[name] = np.array([row["fnl"] for row in rows]), normalization.sigma(0)
    reference, sigma = found.pop("HEALPix")
    differences = {name: (fnl - reference) / sigma for name, (fnl, _) in found.items()}
    return {
        name: {"rms": np.sqrt(np.mean(each**2)), "largest": np.abs(each).max(), "sigma_ratio": found[name][1] / sigma}
        for name, each in differences.items()
    }


def surveys(lmax: int) -> dict[str, Survey]:
    found = {}
    for fields in ("T", "T+E"):
        band = Survey(
            True, 1, fields != "T", lmax // 2, lmax, count=48, null_skies=150, injections=[({"local": 100.0}, 40)]
        )
        found |= {f"{fields}, band": band, f"{fields}, joined": replace(band, space=True)}
        found[f"{fields}, Planck-like"] = replace(band, space=True, ground=False)
    return found | {"T, modes cut": replace(found["T, joined"], cut_modes=True)}


def validate(lmax: int, words: list[str], world: Team) -> None:
    folder, failed = FOLDER / f"lmax{lmax}", []
    runs = {"same sky": partial(same_sky, lmax)} | {
        name: partial(recovery, each) for name, each in surveys(lmax).items()
    }
    for name, run in runs.items():
        if words and not any(word in name for word in words):
            continue
        result = run(folder / re.sub(r"\W+", "_", name), world)
        world.on_root(partial(save, folder / "results.json", name, result))
        if name == "same sky":
            lines = [f"{grid}: {row['rms']:.4f}σ rms, at most {row['largest']:.4f}σ" for grid, row in result.items()]
            failed += [
                f"{name}: {grid}"
                for grid, row in result.items()
                if row["rms" if COARSEST in grid else "largest"] > SAME_SKY
            ]
        else:
            lines = [_line(null, response) for null, response in zip(result["null"], result["response"], strict=True)]
            failed += [name] * (not _holds(result))
        world.on_root(partial(print, *(f"{name}: {line}" for line in lines), sep="\n", flush=True))
    if failed:
        raise FnlError("failed: " + "; ".join(failed))


def _holds(result: dict[str, Any]) -> bool:
    """To three standard errors."""
    pulls = [(row["response"] - 1) / row["error"] for row in result["response"]]
    for row in result["null"]:
        pulls += [row["mean"] / row["mean_error"], (row["ratio"] - 1) / row["ratio_error"]]
    return max(map(abs, pulls)) < 3


def _line(null: dict[str, Any], response: dict[str, Any]) -> str:
    sigma = null["sigma"]
    return (
        f"{'hardened ' * null['hardened']}σ {sigma:.1f}, mean/σ {null['mean'] / sigma:.2f} ± "
        f"{null['mean_error'] / sigma:.2f}, scatter/σ {null['ratio']:.2f} ± {null['ratio_error']:.2f}, "
        f"response {response['response']:.2f} ± {response['error']:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=64)
    parser.add_argument("words", nargs="*", help="make only the runs whose names hold one of these, such as joined")
    arguments = parser.parse_args()
    sys.exit(guarded(partial(validate, arguments.lmax, arguments.words)))
