"""Tables as CSV files."""

import csv
import io
import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchpce.core.files import write_atomically
from torchpce.inputs import Categorical, Inputs
from torchpce.study.tables.cells import clean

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
    for i, marginal in inputs.categories.items():
        cells = [_as_read(label) for label in marginal.labels]
        pairs = zip(marginal.labels, cells, strict=True)
        unreadable = [label for label, cell in pairs if cells.count(cell) > 1 or not cell or "\0" in cell]
        if unreadable:
            raise ValueError(f"A table can't keep these labels of {inputs.names[i]} apart: {unreadable}. Rename them.")
    return {str(name): column.tolist() for name, column in inputs.to_frame(X).items()}


def labels_by_cell(marginal: Categorical) -> dict[str, Any]:
    """Each label of an input, by the cell that it is read as: from a table of ours, or from any other."""
    plain = {clean(str(label)): label for label in marginal.labels}
    return plain | {_as_read(label): label for label in marginal.labels}


def unquoted(cell: str) -> str:
    """A cell without the apostrophe that kept it from being a formula."""
    return cell[1:] if cell == _quoted_if_formula(cell[1:]) != cell[1:] else cell


def _as_read(label: Any) -> str:
    return clean(str(_cell(label)))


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
        return _quoted_if_formula(re.sub(r"\r\n?", "\n", value))
    return "" if value is None or math.isnan(value) else value


def _quoted_if_formula(name: str) -> str:
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
