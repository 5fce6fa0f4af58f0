"""Starting Python programs alone or on real MPI ranks, and making sure that they end."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
DRIVERS = str(Path(__file__).with_name("drivers.py"))
# Only a hang takes this long, in seconds.
HANG = 180


def environment(**extra):
    """This environment as if outside any batch job, with one thread a process. None removes a variable."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH", "PMI"))}
    merged = kept | {"OMP_NUM_THREADS": "1", "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | extra
    return {name: str(value) for name, value in merged.items() if value is not None}


def wait_for(condition, what, process=None):
    deadline = time.monotonic() + HANG
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        assert process is None or process.poll() is None or condition(), f"ended before {what}: {process.communicate()}"
        time.sleep(0.01)


def finish(process):
    stdout, stderr = process.communicate(timeout=HANG)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def rank_processes(process):
    """The Python processes that a launcher started, or the process itself if it is one."""
    parent = psutil.Process(process.pid)
    found = []
    for member in (parent, *parent.children(recursive=True)):
        with suppress(psutil.Error):
            if member.cmdline()[:1] == [sys.executable]:
                found.append(member)
    return found


@dataclass(frozen=True)
class Launcher:
    """An mpiexec, and the variables that make mpi4py load its library. With no command, a plain process."""

    command: tuple = ()
    variables: dict = field(default_factory=dict)

    @contextmanager
    def start(self, ranks, *arguments, **variables):
        """Python with these arguments. Whatever is left of it is killed after the block."""
        prefix = [*self.command, "-n", str(ranks)] if self.command else []
        with subprocess.Popen(
            [*prefix, sys.executable, *map(str, arguments)],
            env=environment(**self.variables | variables),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    for child in psutil.Process(process.pid).children(recursive=True):
                        with suppress(psutil.Error):
                            child.kill()
                    process.kill()

    def run(self, ranks, *arguments, expect=0, **variables):
        with self.start(ranks, *arguments, **variables) as process:
            result = finish(process)
        assert result.returncode == expect, result.stdout + result.stderr
        return result


ALONE = Launcher()


def find_mpich():
    if not (BIN / "mpiexec.hydra").exists():
        pytest.skip("MPICH is not in this environment: pip install mpich")
    return Launcher((str(BIN / "mpiexec"),))


def find_openmpi():
    mpiexec = shutil.which("mpiexec.openmpi")
    libraries = sorted(Path("/usr/lib").glob("*/libmpi.so.40"))
    if not mpiexec or not libraries:
        pytest.skip("Debian's Open MPI is not installed: apt-get install openmpi-bin")
    variables = {
        "MPI4PY_LIBMPI": str(libraries[0]),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_btl": "self,vader",
    }
    launcher = Launcher((mpiexec, "--oversubscribe"), variables)
    with launcher.start(1, "-c", "from mpi4py import MPI") as process:
        result = finish(process)
    if result.returncode:
        pytest.skip(f"Open MPI cannot start here: {result.stderr[:300]}")
    return launcher
