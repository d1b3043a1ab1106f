"""Plain-text tables."""

import itertools
import math
import textwrap
from collections.abc import Sequence

#: The columns that printed text keeps within.
WIDTH = 100
_GAP = "  "
_NARROWEST_WRAPPED = 16


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns of text: the first ``left`` aligned left, the others right. Too wide a table wraps the former."""
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    for i in sorted(range(left), key=lambda column: -widths[column]):
        excess = sum(widths) + len(_GAP) * (len(widths) - 1) - WIDTH
        widths[i] = min(widths[i], max(widths[i] - excess, _NARROWEST_WRAPPED))
    texts = []
    for line in lines:
        pieces = [
            [cell] if len(cell) <= width else textwrap.wrap(cell, width)
            for cell, width in zip(line, widths, strict=False)
        ]
        for cells in itertools.zip_longest(*pieces, fillvalue=""):
            padded = [cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(cells)]
            texts.append(_GAP.join(padded).rstrip())
    return "\n".join(texts)


def format_interval(value: float, low: float | None, high: float | None, share: bool) -> tuple[str, str]:
    """A value and its interval, with two digits of the interval's width. A ``share`` gets two to four decimals."""
    style = f".{_decimals_of_share(low, high)}f" if share else f".{_significant_digits(value, low, high)}g"
    if low is None or high is None or math.isnan(value) or math.isnan(abs(low)):
        return _written(value, style), ""
    return _written(value, style), f"[{_written(low, style)}, {_written(high, style)}]"


def _written(value: float, style: str) -> str:
    """1200 reads better than 1.2e+03."""
    text = format(value, style)
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def _decimals_of_share(low: float | None, high: float | None) -> int:
    if low is None or high is None or not high > low:
        return 4
    return min(4, max(2, 1 - math.floor(math.log10(high - low))))


def _significant_digits(value: float, low: float | None, high: float | None) -> int:
    """Enough to show two digits of the interval's width, but from 2 to 8; and 6 without an interval."""
    if low is None or high is None or not high > low:
        return 6
    if value == 0 or not math.isfinite(value):
        return 6
    if not math.isfinite(high - low):
        return 2
    digits = 2 + max(math.floor(math.log10(abs(value))) - math.floor(math.log10(high - low)), 0)
    return min(8, digits)
