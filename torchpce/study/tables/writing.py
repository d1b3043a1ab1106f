"""Tables as CSV files."""

import csv
import io
import math
import sys
from collections.abc import Mapping, Sequence

import numpy as np

from torchpce.core.files import write_atomically
from torchpce.inputs import Inputs

#: A column to write.
Cells = np.ndarray | Sequence[str | float | None]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(columns: Mapping[str, Cells], path: str | None) -> None:
    """As CSV, to a file or to standard output."""
    text = table_as_text(columns)
    if path is None:
        sys.stdout.write(text)
    else:
        write_atomically(path, text.encode())


def point_columns(inputs: Inputs, X: object) -> dict[str, Cells]:
    """``(n, d)`` points as a column for each input, with labels for the categorical ones."""
    return {str(name): column.tolist() for name, column in inputs.to_frame(X).items()}


def table_as_text(columns: Mapping[str, Cells]) -> str:
    """With every digit, and nothing for NaN. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([_quoted_if_formula(name) for name in columns])
    cells = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    writer.writerows(map(_cell, row) for row in zip(*cells, strict=True))
    return text.getvalue()


def _cell(value: str | float | None) -> str | float:
    if isinstance(value, str):
        return _quoted_if_formula(value)
    return "" if value is None or math.isnan(value) else value


def _quoted_if_formula(name: str) -> str:
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
