"""Numbers as tables show them."""

from math import floor, log10


def rounded(value: float, error: float, digits: int = 3) -> str:
    """The value, to the decimal place that shows so many digits of its error."""
    return f"{value:z.{max(0, digits - 1 - floor(log10(error)))}f}" if error > 0 else f"{value:.3g}"


def with_error(value: float | None, error: float | None, digits: int = 3) -> str:
    if value is None or error is None:
        return "none"
    return f"{rounded(value, error, digits)} ± {rounded(error, error, digits)}"
