"""Plain-text tables."""

import math
from collections.abc import Sequence


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns of text, the first aligned left and the others right."""
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    texts = []
    for line in lines:
        label = line[0].ljust(widths[0])
        cells = [cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=False)]
        texts.append("  ".join([label, *cells]).rstrip())
    return "\n".join(texts)


def format_interval(value: float, low: float | None, high: float | None, share: bool) -> tuple[str, str]:
    """A value and its interval, with the digits that the interval's width calls for.

    A ``share`` lies between 0 and 1 and gets four decimals, so that a column of them lines up.
    """
    style = ".4f" if share else f".{_significant_digits(value, low, high)}g"
    if low is None or high is None or math.isnan(value) or math.isnan(abs(low)):
        return f"{value:{style}}", ""
    return f"{value:{style}}", f"[{low:{style}}, {high:{style}}]"


def _significant_digits(value: float, low: float | None, high: float | None) -> int:
    """Enough to show two digits of the interval's width, but from 3 to 8; and 6 without an interval."""
    if low is None or high is None or not high > low:
        return 6
    if value == 0 or not math.isfinite(value):
        return 6
    value_in_widths = max(abs(value) / (high - low), 1)
    digits = 2 + math.ceil(math.log10(value_in_widths))
    return min(8, max(3, digits))
