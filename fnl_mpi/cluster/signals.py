"""Stopping at once on SIGTERM, SIGUSR1 or Ctrl-C.

Python runs a signal handler only between bytecodes of the main thread, which may sit for minutes in a transform or
a collective. So a second thread waits on the interpreter's wake-up pipe. Nothing needs saving: every finished piece
of work is on the disk already.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


@contextmanager
def on_stop_signal(stop: Callable[[signal.Signals], None]) -> Iterator[None]:
    """Within the block, the first stop signal calls `stop` on another thread. It should end the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def watch() -> None:
        while (received := os.read(reader, 1)[0]) != 0:
            if received in STOP_SIGNALS:
                stop(signal.Signals(received))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    old_pipe = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    old_handlers = {number: signal.signal(number, lambda *_: None) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        os.write(writer, b"\0")
        watcher.join()
        for number, handler in old_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        signal.set_wakeup_fd(old_pipe)
        os.close(reader)
        os.close(writer)
