"""The faults that end a command with one message and no traceback."""


class FnlError(Exception):
    """A fault whose message says all that the user needs."""

    exit_code = 1


class InputError(FnlError):
    """A fault in the user's input. The message names the file or key, and the cure."""

    exit_code = 2


class ConvergenceError(FnlError):
    """The filter diverged or stalled, so there is no number to print."""
