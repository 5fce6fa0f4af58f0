"""What can be checked of jobs/ without a SLURM."""

import subprocess

import pytest

from fnl_mpi.config import load_config
from tests.cluster.launch import ROOT, environment

JOBS = ROOT / "jobs"


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.name)
def test_an_example_config_is_valid(path):
    assert load_config(path).output.parent == JOBS / "output"


@pytest.mark.parametrize(("arguments", "words"), [([], "usage"), (["--array=1"], "usage"), (["no.toml"], "no.toml")])
def test_submit_needs_a_config(arguments, words, tmp_path):
    command = [JOBS / "submit.sh", *arguments]
    result = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert result.returncode == 2 and words in result.stderr
