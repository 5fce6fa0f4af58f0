"""The ACT + Planck example from end to end, on small files in those archives' layouts. Only its scales are changed."""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from pixell import curvedsky, enmap

from fnl_mpi import ObservedMap, analyse_maps
from fnl_mpi.config import load_config
from fnl_mpi.errors import InputError
from fnl_mpi.observation.draws import gaussian_sky
from fnl_mpi.pipeline.memory import Sizes
from fnl_mpi.simulation.survey import ecliptic_hits
from fnl_mpi.theory.cosmology import Cosmology, spectra
from tests.cluster.runs import assert_same
from tests.command import command, refusal, result
from tests.inputs.archive import galactic_cut, table

SCALES = {
    "lmax = 3000": "lmax = 20\nlmax_steps = []",
    "lmin = 600": "lmin = 6\ndowngrade = 2",
    "[90, 50]": "[2, 0.3]",
    "arcmin = 5": "arcmin = 400",
    ', "equilateral", "orthogonal"]': "]\n[montecarlo]\ncount = 4\n[filter]\ntolerance = 0.02",
}
GEOMETRY = enmap.band_geometry(np.radians([-63, 23]), res=np.radians(2))
LMAX = 44


def ground_sky(sky, fwhm_arcmin):
    beamed = hp.almxfl(sky, hp.gauss_beam(np.radians(fwhm_arcmin / 60), LMAX))
    return curvedsky.alm2map(beamed, enmap.zeros(*GEOMETRY))


@pytest.fixture(scope="module")
def sky():
    return gaussian_sky(spectra(Cosmology(), LMAX).lensed[:1, :1], np.random.default_rng(0))[0]


@pytest.fixture(scope="module")
def config(tmp_path_factory, sky):
    path = Path(shutil.copy(Path(__file__).parents[2] / "jobs" / "act_planck.toml", tmp_path_factory.mktemp("act")))
    for old, new in SCALES.items():
        path.write_text(path.read_text().replace(old, new))
    (path.parent / "data").mkdir()
    (planck, act), rng = load_config(path).channel, np.random.default_rng(1)

    galactic = hp.Rotator(coord="CG").rotate_alm(sky)
    noise = 25 * rng.standard_normal((2, 3072)) / np.sqrt(ecliptic_hits(16))
    halves = hp.alm2map(galactic, 16, fwhm=np.radians(np.hypot(400, 150) / 60)) + noise
    for source, values in zip([planck.map, *planck.splits], [halves.mean(axis=0), *halves], strict=True):
        table({"I_STOKES": 1e-6 * values}, units="K_CMB", nest=True, COORDSYS="GALACTIC").writeto(source.file)
    table({"TMASK": galactic_cut()}, nest=True, COORDSYS="GALACTIC").writeto(planck.mask[0].file)

    dec, ra = enmap.posmap(*GEOMETRY)
    ivar, header = np.cos(dec) * (1 + 0.4 * np.sin(ra)) / 20**2, fits.Header(GEOMETRY[1].to_header())
    splits = ground_sky(sky, 300) + 2 * rng.standard_normal((4, 3, *GEOMETRY[0])) / np.sqrt(ivar)
    for source, values in zip([act.map, *act.splits], [splits.mean(axis=0), *splits], strict=True):
        fits.writeto(source.file, np.float32(values), header + fits.Header({"POLCCONV": "IAU"}))
    fits.writeto(act.hits.file, np.float32(ivar), header)
    fits.writeto(act.mask[0].file, np.uint8(np.abs(ra - dec - 1) > 0.15), header)
    beam = 7.8e-8 * hp.gauss_beam(np.radians(5), 100)
    np.savetxt(act.beam.file, np.column_stack([np.arange(101), beam, 1e-3 * beam]), header="solid angle 489 nsr")
    return path


def test_the_example_runs_and_its_own_skies_can_be_measured(config, tmp_path):
    assert "CAR pixels of 240′" in command("check", config).out
    (found,) = result("run", config)
    assert found["model_check"]["passed"], found["model_check"]["problems"]
    assert abs(found["fnl"]) < 4 * found["sigma"]
    assert (config.parent / "output" / "act_planck" / "report.html").exists()
    (made,) = result("simulate", config, "--fnl", 0, "--count", 1, "--seed", 1, "-o", tmp_path)
    planck, act = made["map"].split(",")
    assert (fits.getval(planck, "COORDSYS", 1), enmap.read_map(act).shape[1]) == ("G", 90)
    (again,) = result("estimate", config, made["map"])
    assert again["model_check"]["passed"], again["model_check"]["problems"]
    assert result("filter", config, "-o", tmp_path / "t.fits")["lmax"] >= 20


def test_the_refusal_for_memory_counts_every_solve(config, monkeypatch):
    monkeypatch.setattr(Sizes, "solve", property(lambda sizes: 1e15 * (sizes.settings.joined == (1, 2))))
    assert "This job needs" in refusal("prepare", config)


def test_a_team_of_two_ranks_gives_the_same(config, mpich):
    text = config.read_text().replace("output/act_planck", "team") + "[parallel]\nranks_per_team = 2\n"
    (path := config.with_name("team.toml")).write_text(text)
    assert_same(json.loads(mpich.run(2, "-m", "fnl_mpi", "run", path, "--json").stdout), result("run", config))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2, 0.3]", "90", "two limits"),
        ("[2, 0.3]", "[90, 50]", "most modes"),
        ("lmin = 6", "lmin = 60", "leaves the channel nothing"),
        ("arcmin = 400", "arcmin = 400\ndrop_stripes = [1, 1]", "is for CAR maps"),
        ("arcmin = 400", "arcmin = 400\nlmax = 3", "hold l = 4 to 5"),
    ],
)
def test_impossible_ranges_are_refused(config, old, new, message):
    (path := config.with_name("other.toml")).write_text(config.read_text().replace(old, new))
    assert message in refusal("check", path)


def test_an_ndmap_joins_a_healpix_array(sky):
    rng = np.random.default_rng(2)
    ground = ground_sky(sky, 300) + 20 * rng.standard_normal(GEOMETRY[0])
    space = hp.alm2map(hp.Rotator(coord="CG").rotate_alm(sky), 16, fwhm=np.radians(7)) + 15 * rng.standard_normal(3072)
    act = ObservedMap(ground, variance=400, beam=300, downgrade=2, lmin=6)
    planck = {"variance": 225, "beam": 420, "pixel_window": False}
    with pytest.raises(InputError, match="gives no frame"):
        analyse_maps([ObservedMap(space, **planck), act], lmax=16)
    (found,) = analyse_maps(
        [ObservedMap(space, **planck, frame="galactic"), act],
        lmax=20,
        montecarlo={"count": 4},
        filter={"tolerance": 0.02},
    )
    assert found["model_check"]["passed"], found["model_check"]["problems"]
