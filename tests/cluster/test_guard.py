import errno
import logging
import os
import signal
import time

import pytest

from fnl_mpi.cluster import cores
from fnl_mpi.cluster.guard import guarded
from fnl_mpi.errors import ConvergenceError, InputError
from tests.cluster.launch import ALONE, DRIVERS, finish, wait_for


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (InputError("no such key"), 2, "error: no such key"),
        (ConvergenceError("it diverges"), 1, "error: it diverges"),
        (OSError(errno.ENOSPC, "No space left on device", "map.fits"), 1, "cannot write map.fits: No space left"),
        (MemoryError("9 TiB"), 1, "out of memory"),
        (SystemExit("bye"), 1, "bye"),
    ],
)
def test_a_known_fault_is_one_line(error, code, words, capsys, monkeypatch):
    monkeypatch.setattr(cores, "limit_threads", lambda threads: None)

    def command(world):
        raise error

    assert guarded(command) == code
    out, err = capsys.readouterr()
    assert not out and words in err and err.count("\n") == 1


def test_the_guard_leaves_signals_and_logging_as_it_found_them(capsys, monkeypatch):
    monkeypatch.setattr(cores, "limit_threads", lambda threads: None)
    logger = logging.getLogger("fnl_mpi")
    before = signal.getsignal(signal.SIGINT), logger.level, list(logger.handlers)
    assert guarded(lambda world: logger.info("hello")) == 0
    assert capsys.readouterr() == ("", "hello\n")
    assert (signal.getsignal(signal.SIGINT), logger.level, logger.handlers) == before


@pytest.mark.parametrize(
    ("kind", "who", "code"),
    [("input", "root", 2), ("convergence", "last", 1), ("input", "12", 2), ("bug", "2", 1)],
)
def test_a_fault_on_any_ranks_prints_once_and_ends_the_job(mpi, kind, who, code):
    result = mpi.run(3, DRIVERS, "fault", kind, who, expect=code)
    assert result.stderr.count(": the planted fault") == 1
    assert result.stderr.count("warning: a warning from every rank") == 1
    assert ("Traceback" in result.stderr) == (kind == "bug")


def test_a_full_disk_is_one_message_and_leaves_no_file(mpich, tmp_path):
    result = mpich.run(2, DRIVERS, "full_disk", tmp_path, expect=1)
    assert result.stderr.count("Free some disk space") == 1
    assert "Traceback" not in result.stderr
    assert not list(tmp_path.iterdir())


def interrupt(launcher, ranks, folder, number, rank=None):
    """Signal the launcher, or one rank, of a job that would otherwise run for minutes and then fail."""
    with launcher.start(ranks, DRIVERS, "busy", folder) as process:
        wait_for(lambda: len(list(folder.glob("*.ready"))) == ranks, "the ranks to start", process)
        time.sleep(0.2)
        os.kill(process.pid if rank is None else int(next(folder.glob(f"{rank}.*")).name.split(".")[1]), number)
        return finish(process)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_stops_a_process_inside_a_transform(number, tmp_path):
    result = interrupt(ALONE, 1, tmp_path, number)
    assert result.returncode == 75
    assert result.stderr.startswith(f"stopped by {number.name}") and result.stderr.count("\n") == 1


@pytest.mark.parametrize(("number", "rank"), [(signal.SIGUSR1, None), (signal.SIGTERM, 1)])
def test_a_signal_stops_ranks_inside_a_collective(mpi, number, rank, tmp_path):
    result = interrupt(mpi, 2, tmp_path, number, rank)
    assert result.returncode == 75, result.stderr
    assert result.stderr.count("stopped by") == 1


def test_ctrl_c_stops_mpiexec(mpich, tmp_path):
    assert interrupt(mpich, 2, tmp_path, signal.SIGINT).returncode == 75
