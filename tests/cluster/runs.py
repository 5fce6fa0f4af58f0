"""A tiny analysis on disk, and the real commands on it."""

import io
import json
import shutil
from contextlib import redirect_stderr, redirect_stdout

import pytest

from fnl_mpi.cli.main import main
from tests.skies import write_small_run

COUNT = 12


class Run:
    def __init__(self, folder):
        self.folder, self.config, self.output = folder, folder / "run.toml", folder / "output"
        self.log = ""

    def configure(self, count=COUNT, montecarlo=None, **changes):
        montecarlo = {"fisher_count": 4} | (montecarlo or {})
        write_small_run(self.folder, nside=8, lmax=16, count=count, montecarlo=montecarlo, **changes)
        return self

    def copy(self, folder):
        return Run(shutil.copytree(self.folder, folder))

    def command(self, name, *options, expect=0):
        """Run serially in this process, which saves a start-up. Returns the JSON, and keeps standard error."""
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            code = main([name, str(self.config), *map(str, options), "--json"])
        self.log = err.getvalue()
        assert code == expect, self.log
        return json.loads(out.getvalue() or "null")

    def finish(self):
        self.command("montecarlo")
        self.command("normalize")
        return self.command("estimate")

    def arguments(self, name, *options):
        """Python's arguments for a command in a process of its own."""
        return "-m", "fnl_mpi", name, self.config, *options, "--json"

    def results(self):
        return json.loads((self.output / "results.json").read_text())

    def realizations(self):
        return sorted(self.output.glob("realizations/*.h5"))

    def stamps(self):
        """Changes if a realization is written again."""
        return {path.name: path.stat().st_mtime_ns for path in self.realizations()}


def assert_same(results, reference):
    for result, expected in zip(results, reference, strict=True):
        assert result["fnl"] == pytest.approx(expected["fnl"], abs=1e-3 * expected["sigma"])
        assert result["sigma"] == pytest.approx(expected["sigma"], rel=1e-3)
        assert result["realizations"] == expected["realizations"]
