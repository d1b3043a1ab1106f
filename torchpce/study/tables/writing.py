"""Tables as CSV files."""

import csv
import io
import os
import sys
from collections.abc import Mapping, Sequence

import numpy as np

from torchpce.core.files import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(columns: Mapping[str, np.ndarray], path: str | None) -> None:
    """With every digit, to a file or to standard output. A name that a spreadsheet would run as a formula is quoted."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([_quoted_if_formula(name) for name in columns])
    rows = np.column_stack(list(columns.values()))
    writer.writerows(rows.tolist())
    if path is None:
        sys.stdout.write(text.getvalue())
    else:
        write_atomically(path, text.getvalue().encode())


def _quoted_if_formula(name: str) -> str:
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def refuse_to_replace(path: str | None) -> None:
    """A design's file often gains the outputs later, and then holds all that the runs cost."""
    if path is not None and os.path.isfile(path) and os.path.getsize(path):
        raise ValueError(f"{path} exists. Choose another name, or delete it first.")


def check_targets(targets: Sequence[str | None], sources: Sequence[str | None]) -> None:
    """Before the long work, that each file can be written and would replace nothing that is being read."""
    taken = {os.path.realpath(path) for path in sources if path}
    for path in filter(None, targets):
        real = os.path.realpath(path)
        if real in taken:
            raise ValueError(f"{path} is named twice in this command, and would be overwritten. Choose another name.")
        if os.path.isdir(real) or not os.access(os.path.dirname(real), os.W_OK):
            raise ValueError(f"{path} can't be written: it is a folder, or its folder is missing or read-only.")
        taken.add(real)
