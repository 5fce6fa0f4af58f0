"""python -m benchmarks.validation [WORD ...], alone or under mpiexec. Exits with 1 if a test fails."""

import argparse
import json
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from benchmarks.common import RESULTS, save
from benchmarks.speed.cases import PLANCK_COMMON_MASK, WMAP
from benchmarks.validation import summary
from benchmarks.validation.cases import CASES, COMPARED
from benchmarks.validation.false_alarms import THREE_SHAPES, false_alarms
from benchmarks.validation.gain import gain
from benchmarks.validation.recovery import recovery
from benchmarks.validation.seeds import seed_scatter
from benchmarks.validation.series_error import series_error
from benchmarks.validation.wrong_model import wrong_model
from fnl_mpi.cluster.guard import guarded
from fnl_mpi.commands.compare import compare
from fnl_mpi.errors import FnlError
from fnl_mpi.parallel import Team

FOLDER = RESULTS / "validation"
# The scatter without the linear term needs many skies.
LARGER = {"nside": 128, "lmax": 256, "count": 200}
FILE = FOLDER / "validation.json"


def validate(words: list[str], world: Team) -> None:
    folders = {name: FOLDER / re.sub(r"\W+", "_", name) for name in CASES}
    runs: dict[str, Callable[[], Any]] = {}
    runs |= {f"recovery: {name}": partial(recovery, case, folders[name], world) for name, case in CASES.items()}
    runs |= {
        f"compare: {n}": lambda n=n: compare(replace(CASES[n], **LARGER).analysis(folders[n] / "larger", world))
        for n in COMPARED
    }
    if PLANCK_COMMON_MASK.available:
        runs["wrong model"] = lambda: wrong_model(PLANCK_COMMON_MASK.shrunk(4), FOLDER / "wrong_model", world, 12)
        runs["seeds"] = lambda: seed_scatter(PLANCK_COMMON_MASK.shrunk(8), FOLDER / "seeds", world)
        runs["gain: Planck's depth"] = lambda: gain(PLANCK_COMMON_MASK.shrunk(4), world)
    runs["gain: WMAP's size"] = lambda: gain(WMAP, world)
    runs["false alarms"] = lambda: false_alarms(THREE_SHAPES, FOLDER / "false_alarms", world, 10, 300)
    runs["series"] = lambda: [series_error(unevenness) for unevenness in (0.1, 0.3, 0.6, 1.0)]
    for name, run in runs.items():
        if not words or any(word in name for word in words):
            world.on_root(partial(print, name, file=sys.stderr))
            world.on_root(partial(save, FILE, name, run()))

    def conclude() -> None:
        stored = json.loads(FILE.read_text())
        results = {name: stored[name] for name in runs if name in stored}
        print("\n".join(summary.tables(results)))
        summary.plot(results, FOLDER)
        recoveries = {name: case for name, case in results.items() if name.startswith("recovery")}
        if failed := [f"{name}: {test}" for name, case in recoveries.items() for test in summary.failures(case)]:
            raise FnlError("failed: " + "; ".join(failed))

    world.on_root(conclude)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="make only the runs whose names hold one of these, such as series")
    sys.exit(guarded(partial(validate, parser.parse_args().words)))
