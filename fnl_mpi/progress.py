"""Progress on standard error: a bar on a terminal, plain lines in a batch log."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic
from typing import Protocol

logger = logging.getLogger(__name__)

# A log gets a line for each tenth of the work, but none sooner and none later than these, in seconds.
SHORTEST_GAP = 5.0
LONGEST_GAP = 300.0

_shown = threading.Lock()


class Advance(Protocol):
    def __call__(self, steps: int = 1, /) -> None: ...


@contextmanager
def progress(label: str, total: int) -> Iterator[Advance]:
    """Yield a function to call after each of `total` steps, or with a number of steps.

    Nothing is shown unless the fnl_mpi logger is enabled for INFO, nor inside another `progress`.
    """
    if total <= 0 or not logger.isEnabledFor(logging.INFO) or not _shown.acquire(blocking=False):
        yield lambda steps=1: None
        return
    try:
        if sys.stderr.isatty():
            with _bar(label, total) as advance:
                yield advance
        else:
            yield _Lines(label, total)
    finally:
        _shown.release()


def restore_terminal() -> str:
    """What to print before leaving abruptly: it ends a bar's line and shows the cursor that the bar hid."""
    return "\n\x1b[?25h" if _shown.locked() and sys.__stderr__ is not None and sys.__stderr__.isatty() else ""


@contextmanager
def _bar(label: str, total: int) -> Iterator[Advance]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeElapsedColumn(),
        "elapsed,",
        rich.TimeRemainingColumn(),
        "left",
    )
    # A step can take many minutes, so the speed is averaged over far more than rich's half minute.
    console = Console(stderr=True)
    with rich.Progress(*columns, console=console, redirect_stdout=False, speed_estimate_period=86400) as bar:
        task = bar.add_task(label, total=total)
        bar.advance(task, 0)
        yield lambda steps=1: bar.advance(task, steps)


class _Lines:
    def __init__(self, label: str, total: int) -> None:
        self.label, self.total = label, total
        self.done = self.logged = 0
        self.start = self.logged_at = monotonic()

    def __call__(self, steps: int = 1, /) -> None:
        self.done += steps
        now = monotonic()
        gap, elapsed = now - self.logged_at, now - self.start
        if self.logged < self.total <= self.done:
            logger.info("%s: %d/%d in %s", self.label, self.total, self.total, _clock(elapsed))
        elif self.logged < self.done < self.total and (
            gap >= LONGEST_GAP or (gap >= SHORTEST_GAP and 10 * (self.done - self.logged) >= self.total)
        ):
            left = elapsed * (self.total - self.done) / self.done
            logger.info(
                "%s: %d/%d, %s elapsed, %s left", self.label, self.done, self.total, *map(_clock, (elapsed, left))
            )
        else:
            return
        self.logged, self.logged_at = self.done, now


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
