"""What the commands reuse, make again and refuse when an output folder is used a second time."""

import shutil

import healpy
import pytest

from tests.cluster.runs import COUNT, Run, assert_same
from tests.skies import write_fits


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_tasks_may_overlap_and_repeat(run, reference):
    for task in ("2/3", "0/2", "2/3", "1/2"):
        run.command("montecarlo", "--task", task)
    run.command("normalize")
    assert_same(run.command("estimate"), reference.results())


def test_a_raised_count_reuses_what_is_there(run, reference):
    assert run.configure(count=5).finish()[0]["realizations"] == 5
    kept = run.stamps()
    assert_same(run.configure().finish(), reference.results())
    assert kept.items() < run.stamps().items()


def test_a_moved_folder_with_a_renamed_mask_needs_no_new_work(finished, reference, tmp_path):
    moved = Run(finished.folder.rename(tmp_path / "elsewhere")).configure(mask="cut.fits")
    (moved.folder / "mask.fits").rename(moved.folder / "cut.fits")
    kept = moved.stamps()
    assert_same(moved.finish(), reference.results())
    assert moved.stamps() == kept


def test_a_new_map_needs_no_new_work(finished, reference):
    """f_NL is odd in the map, linear term and all."""
    kept, path = finished.stamps(), finished.folder / "map.fits"
    write_fits(path, -healpy.read_map(path)[None])
    assert_same(finished.finish(), [result | {"fnl": -result["fnl"]} for result in reference.results()])
    assert finished.stamps() == kept


def test_the_normalization_alone_is_enough(finished, reference):
    shutil.rmtree(finished.output / "realizations")
    (finished.output / "prepared.h5").unlink()
    for command in ("estimate", "run"):
        assert_same(finished.command(command), reference.results())
    assert not finished.realizations()


@pytest.mark.parametrize("name", ["prepared.h5", "normalization.h5", "realizations/000003.h5"])
def test_a_damaged_file_is_named_and_made_again(finished, reference, name):
    path = finished.output / name
    path.write_bytes(path.read_bytes()[:-100])
    finished.command("montecarlo")
    assert f"{path} is damaged" in finished.log
    assert_same(finished.finish(), reference.results())
    assert "damaged" not in finished.log


def test_an_incomplete_set_needs_partial(run, reference):
    run.command("montecarlo", "--task", "0/2")
    run.realizations()[-1].write_bytes(b"")
    state = run.command("status")
    assert state["realizations"] == {"count": COUNT, "done": 5, "missing": [1, 3, 5, 7, 9, 11], "damaged": [10]}
    assert state["next"].startswith("fnl-mpi run")

    run.command("normalize", expect=2)
    assert "--partial" in run.log and not (run.output / "normalization.h5").exists()
    run.command("normalize", "--partial")
    assert run.command("estimate")[0]["realizations"] == 5
    assert_same(run.finish(), reference.results())
    assert run.command("status")["next"] is None


CHANGES = {
    "mask": {"masked": False},
    "channel 1 noise": {"channel": {"noise_sigma0": 12.5}},
    "channel 1 beam": {"channel": {"beam_fwhm_arcmin": 800}},
    "estimator.lmin": {"estimator": {"lmin": 3}},
    "cosmology.ns": {"cosmology": {"ns": 0.95}},
    "filter.tolerance": {"filter": {"tolerance": 1.5e-4}},
    "montecarlo.seed": {"montecarlo": {"seed": 2}},
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("normalized", [True, False])
def test_a_change_is_refused_by_name_and_overwrites_nothing(finished, name, normalized):
    if not normalized:
        for path in (finished.output / "normalization.h5", *finished.realizations()[1::2]):
            path.unlink()
    before = contents(finished.output)
    finished.configure(**CHANGES[name])
    for command in (["run"], ["montecarlo", "--task", "1/2"], ["normalize"], ["estimate" if normalized else "status"]):
        finished.command(*command, expect=2)
        assert f"Changed: {name}" in finished.log
    assert contents(finished.output) == before
