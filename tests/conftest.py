import os
from pathlib import Path

import pytest

from tests.cluster import launch

SHARED_DATA = Path(os.environ.get("FNL_MPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--forbid-skips", action="store_true", help="count a skipped test as a failure")


def _fail_if_skipped(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("--forbid-skips"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in this run. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped((yield), collector.config)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public Planck and WMAP files."""
    if not SHARED_DATA.is_dir():
        pytest.skip(f"the public test files are not in {SHARED_DATA}; set FNL_MPI_DATA to their folder")
    return SHARED_DATA


@pytest.fixture(scope="session")
def mpich():
    """The launcher of MPICH from PyPI."""
    return launch.find_mpich()


@pytest.fixture(scope="session")
def openmpi():
    """The launcher of Debian's Open MPI."""
    return launch.find_openmpi()


@pytest.fixture(scope="session", params=["mpich", "openmpi"])
def mpi(request):
    """Each MPI library in turn."""
    return request.getfixturevalue(request.param)
