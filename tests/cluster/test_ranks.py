"""The real commands on real ranks: however the work is split or broken off, the result is the serial one."""

import json
import random
import shutil
import time
from contextlib import suppress

import psutil
import pytest

from tests.cluster.launch import ALONE, DRIVERS, finish, rank_processes, wait_for
from tests.cluster.runs import COUNT, assert_same


@pytest.mark.parametrize(
    ("library", "ranks", "team"), [("mpich", 2, 2), ("mpich", 3, None), ("openmpi", 3, 3)]
)  # Two teams of one are in the SLURM tests.
def test_any_layout_gives_the_serial_result(library, ranks, team, run, reference, request):
    run.configure(parallel={"ranks_per_team": team})
    result = request.getfixturevalue(library).run(ranks, *run.arguments("run"))
    assert f"{ranks} rank(s) in {ranks // (team or 1)} team(s)" in result.stderr
    assert_same(json.loads(result.stdout), reference.results())


def test_ranks_killed_at_random_change_nothing(mpich, openmpi, run, reference):
    rng = random.Random(1)
    for mpi, ranks, team in ((mpich, 3, 3), (openmpi, 2, 2), (mpich, 2, 1)):
        run.configure(parallel={"ranks_per_team": team})
        before = run.stamps()
        with mpi.start(ranks, *run.arguments("run")) as process:
            wait_for(lambda before=before: len(before) == COUNT or run.stamps() != before, "a realization", process)
            victim = rng.choice(rank_processes(process) or [psutil.Process(process.pid)])
            time.sleep(rng.uniform(0, 0.03))
            with suppress(psutil.NoSuchProcess):
                victim.kill()
            assert finish(process).returncode != 0
        assert before.items() <= run.stamps().items()
        assert not run.command("status")["realizations"]["damaged"]
    assert_same(run.finish(), reference.results())


def test_an_exception_on_one_rank_changes_nothing(mpich, run, reference):
    run.configure(parallel={"ranks_per_team": 2})
    result = mpich.run(2, DRIVERS, "command_with_a_bug", "run", run.config, expect=1)
    assert result.stderr.count("rank 1 of 2 failed") == 1
    assert len(run.realizations()) < COUNT
    assert_same(run.finish(), reference.results())


def test_tasks_that_race_in_prepare_agree(run, reference):
    shutil.rmtree(run.output)
    with (
        ALONE.start(1, *run.arguments("montecarlo", "--task", "0/2")) as first,
        ALONE.start(1, *run.arguments("montecarlo", "--task", "0/1"), OMP_NUM_THREADS=2) as second,
    ):
        results = finish(first), finish(second)
    assert [result.returncode for result in results] == [0, 0], [result.stderr for result in results]
    assert not list(run.output.rglob("*.tmp"))
    run.command("normalize")
    assert_same(run.command("estimate"), reference.results())


def test_an_input_fault_prints_once(mpi, run):
    (run.folder / "mask.fits").write_text("<html>Not found</html>")
    result = mpi.run(2, *run.arguments("run"), expect=2)
    assert result.stderr.count("error:") == 1 and "mask.fits" in result.stderr
    assert "Traceback" not in result.stderr and not result.stdout


def test_a_wrong_argument_prints_once(mpich, run):
    assert mpich.run(2, *run.arguments("run", "--nonsense"), expect=2).stderr.count("--nonsense") == 1
