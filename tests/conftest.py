import os
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("FNL_MPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public Planck and WMAP files."""
    if not SHARED_DATA.is_dir():
        pytest.skip(f"the public test files are not in {SHARED_DATA}; set FNL_MPI_DATA to their folder")
    return SHARED_DATA
