"""Running `fnl-mpi` inside the test's own process, which shares CAMB's results between tests."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from fnl_mpi.cli.main import main


class Finished(NamedTuple):
    code: int
    out: str
    err: str


def command(*words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main([str(word) for word in words])
        except SystemExit as request:
            code = request.code
    return Finished(code, out.getvalue(), err.getvalue())


def result(*words):
    finished = command(*words, "--json")
    assert finished.code == 0, finished.err
    return json.loads(finished.out)


def refusal(*words):
    """The one message of a command that must exit with 2 and print no result."""
    finished = command(*words, "--quiet")
    assert (finished.code, finished.out) == (2, ""), finished.err
    (message,) = [line for line in finished.err.splitlines() if not line.startswith("warning")]
    return message
