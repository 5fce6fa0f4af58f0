import io
import logging
import sys

from fnl_mpi import progress as module
from fnl_mpi.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def lines_for(total, seconds_a_step, caplog, monkeypatch):
    now = 0
    monkeypatch.setattr(module, "monotonic", lambda: now)
    with caplog.at_level(logging.INFO, "fnl_mpi"), progress("skies", total) as advance:
        for _ in range(total):
            now += seconds_a_step
            with progress("inner", 1) as inner:
                inner()
            advance()
    return caplog.messages


def test_a_log_gets_a_line_for_each_tenth(caplog, monkeypatch):
    lines = lines_for(200, 3, caplog, monkeypatch)
    assert len(lines) == 10
    assert lines[0] == "skies: 20/200, 0:01:00 elapsed, 0:09:00 left"
    assert lines[-1] == "skies: 200/200 in 0:10:00"


def test_quick_work_gets_one_line(caplog, monkeypatch):
    assert len(lines_for(200, 0.001, caplog, monkeypatch)) == 1


def test_slow_work_gets_a_line_a_step(caplog, monkeypatch):
    assert len(lines_for(50, 600, caplog, monkeypatch)) == 50


def test_a_terminal_gets_a_bar_only_if_info_is_on(caplog, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for level in (logging.WARNING, logging.INFO):
        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        with caplog.at_level(level, "fnl_mpi"), progress("skies [a]", 3) as advance:
            advance(3)
        shown = [word in terminal.getvalue() for word in ("skies [a]", "3/3", "left")]
        assert shown == 3 * [level == logging.INFO]
    assert not caplog.messages
