"""What the benchmarks share: analyses of made-up observations, and the file of results."""

import json
import os
import re
import resource
from pathlib import Path
from typing import Any

import numpy as np

from fnl_mpi.config import parse_config
from fnl_mpi.observation.channel import Channel
from fnl_mpi.parallel import Team
from fnl_mpi.pipeline.analysis import Analysis
from fnl_mpi.pipeline.data import ArraySource
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.sphere.healpix import healpy
from fnl_mpi.store.records import write_text

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
PUBLIC_DATA = Path(os.environ.get("FNL_MPI_DATA", ROOT.parent / "shared" / "data"))


def analysis_of(channel: Channel, output: Path, world: Team, **tables: dict[str, Any]) -> Analysis:
    """An analysis of one channel with an empty map. `tables` are those of the config."""
    tables["estimator"] = {"fields": "T" if channel.nfield == 1 else "TE"} | tables["estimator"]
    config = parse_config({"output": output, "channel": {"map": "none"}, **tables})
    source = ArraySource([channel], [np.zeros((channel.nfield, channel.weight.shape[1]))])
    return Analysis.start(Settings.of(config), source, output, world)


def save(path: Path, name: str, result: Any) -> dict[str, Any]:
    """Add one result to a JSON file, so that long runs can be made one at a time. Returns all that it holds."""
    results = (json.loads(path.read_text()) if path.exists() else {}) | {name: result}
    write_text(path, json.dumps(results, indent=2) + "\n")
    return results


def planck_hits(nside: int) -> np.ndarray:
    """The depth of Planck's 143 GHz map, with a mean of 1."""
    from astropy.io import fits

    hits = healpy().ud_grade(
        1 / fits.getdata(PUBLIC_DATA / "noise/Variance_Planck143GHz_Kcmb2_ns256.fits")[:, 0].astype(float), nside
    )
    return hits / hits.mean()


def peak_bytes(pid: int | None = None) -> int:
    """Of this process or of another. On Linux a spawned process inherits ru_maxrss from its parent, but not VmHWM.

    Without /proc, or once it has ended, another's peak is zero.
    """
    try:
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid or 'self'}/status").read_text())
    except OSError:
        return 0 if pid else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(found[1]) if found else 0
