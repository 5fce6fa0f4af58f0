import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_the_demo_runs_from_a_wheel_outside_the_checkout_and_recovers_its_f_nl(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fnl_mpi", source / "fnl_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source], check=True)
    shutil.rmtree(source)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    location = subprocess.check_output([sys.executable, "-c", "import fnl_mpi; print(fnl_mpi.__file__)"], **options)
    assert location.startswith(str(site))

    (row,) = json.loads(subprocess.check_output([site / "bin" / "fnl-mpi", "demo", "--json"], **options))
    assert abs(row["fnl"] - row["injected_fnl"]) < 3 * row["sigma"] < row["injected_fnl"]
    assert row["model_check"]["passed"]
    assert row["self_check"]["passed"]
    assert (tmp_path / "demo" / "output" / "report.html").exists()
