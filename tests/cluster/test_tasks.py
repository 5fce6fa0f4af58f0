import random

import pytest

from fnl_mpi.cluster.tasks import LAYOUT_FILE, Task, find_task
from fnl_mpi.errors import InputError


def slurm_variables(task, ids):
    values = {"ID": task, "COUNT": len(ids), "MIN": min(ids), "MAX": max(ids), "STEP": 1}
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


def plans(ids, total, folder):
    return {task: find_task(None, slurm_variables(task, ids)).plan(total, folder) for task in ids}


def test_the_option_wins_over_slurm(tmp_path):
    assert find_task(None, {}) is None
    assert find_task("1/3", slurm_variables(0, [0, 1])) == Task(1, 3)
    assert Task(1, 3).plan(8, tmp_path) == [1, 4, 7]


@pytest.mark.parametrize("option", ["", "3", "3/3", "0/0", "-1/2", "a/b", "1/2/3", "1.0/2"])
def test_a_bad_option_is_refused(option):
    with pytest.raises(InputError, match="--task"):
        find_task(option, {})


def test_half_an_array_is_refused():
    with pytest.raises(InputError, match="SLURM_ARRAY_TASK_COUNT"):
        find_task(None, {"SLURM_ARRAY_TASK_ID": "3"})


@pytest.mark.parametrize("ids", [range(20), range(1, 21), range(5, 50, 7), [3, 17], [9], range(300)])
def test_an_even_array_deals_each_realization_once(ids, tmp_path):
    shares = list(plans(ids, 200, tmp_path).values())
    assert shares == [list(range(place, 200, len(ids))) for place in range(len(ids))]


@pytest.mark.parametrize("subset", [[3, 17], [4], [3, 5, 17], [1, 2, 3, 11, 20], range(1, 11)])
def test_a_resubmitted_subset_does_its_own_work_first(subset, tmp_path):
    before = plans(range(1, 21), 200, tmp_path)
    for _ in range(2):
        for task, plan in plans(subset, 200, tmp_path).items():
            assert plan[:10] == before[task]


def test_a_smaller_array_shares_the_whole_job_evenly(tmp_path):
    plans(range(20), 200, tmp_path)
    shares = plans(range(8), 200, tmp_path).values()
    assert [len(share) for share in shares] == 8 * [25]


def test_any_array_finishes_the_job_after_any_history(tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        if rng.random() < 0.1:
            (tmp_path / LAYOUT_FILE).write_text(rng.choice(["", "[1, 2, 0]", "null", '["a"]', "[5, 1, 1]"]))
        even = range(rng.randint(0, 3), rng.randint(4, 12), rng.randint(1, 3))
        ids = list(even) if rng.random() < 0.4 else rng.sample(range(12), rng.randint(1, 6))
        total = rng.randint(0, 40)
        shares = plans(ids, total, tmp_path).values()
        assert set().union(*shares) == set(range(total))
        assert all(len(set(share)) == len(share) for share in shares)
