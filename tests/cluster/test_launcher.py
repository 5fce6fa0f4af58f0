import pytest

from fnl_mpi.cluster.launcher import find_launch


@pytest.mark.parametrize(
    "environ",
    [
        {},
        {"SLURM_NTASKS": "8", "SLURM_PROCID": "0"},
        {"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0"},
        {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1234"},
        {"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"},
        {"SLURM_STEP_NUM_TASKS": "8", "FNL_MPI_SERIAL": "1"},
    ],
)
def test_these_processes_run_alone(environ):
    assert find_launch(environ) is None


@pytest.mark.parametrize(
    ("environ", "size", "rank"),
    [
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3"}, 8, 3),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0", "PMI_SIZE": "4", "PMI_RANK": "2"}, 4, 2),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, 2, 1),
        ({"PMIX_RANK": "0"}, None, 0),
    ],
)
def test_the_innermost_launcher_counts(environ, size, rank):
    launch = find_launch(environ)
    assert (launch.size, launch.rank) == (size, rank)
