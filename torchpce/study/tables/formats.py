"""Files of runs as rows of cells: delimited text, workbooks, and MATLAB's and NumPy's arrays."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas
import scipy.io

from torchpce.core.decode import read_text
from torchpce.core.errors import TooLargeError, listing, suggest
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import default_names
from torchpce.study.tables.cells import clean, is_missing, is_number

MOST_BYTES, MOST_COLUMNS = 250_000_000, 25_000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLED_LINES = 300
#: A line's number and its cells. Unlike lists, tuples of text cost the garbage collector nothing.
Row = tuple[int, tuple[str, ...]]


@dataclass
class Grid:
    """Rows of clean cells, each with its line's number.

    Attributes:
        commas: Whether decimal commas are usual in such a file.
        ragged: Whether empty cells leave no trace, as between spaces.
    """

    rows: list[Row]
    commas: bool = False
    ragged: bool = False
    notes: list[str] = field(default_factory=list)


def check_size(size: float) -> None:
    """Refuse more bytes than a table may have, once unpacked."""
    if size > MOST_BYTES:
        raise TooLargeError(
            f"A table may take up to {MOST_BYTES / 1e6:.0f} MB; this takes {size / 1e6:,.0f}. Use some of it."
        )


def read_delimited(path: str) -> Grid:
    """Text, with the delimiter that makes the most numbers."""
    text = read_text(path)
    lines = [line[:20_000] for line in text.split("\n", 4 * _SAMPLED_LINES)[: 4 * _SAMPLED_LINES] if line.strip()]
    delimiter = max(_DELIMITERS, key=lambda each: _fitness(lines[:_SAMPLED_LINES], each))
    return Grid(list(_split(text, delimiter)), commas=delimiter == ";", ragged=delimiter == " ")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """A comment is one line whatever quotes it holds."""
    lines: Any = (line.replace('"', "") if line.startswith(("#", "%", "//")) else line for line in io.StringIO(text))
    lines = (re.sub(r"[\t\u00a0]", " ", line).strip() + "\n" for line in lines) if delimiter == " " else lines
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if len(row) > MOST_COLUMNS:
                raise TooLargeError(f"A table may have up to {MOST_COLUMNS:,} columns; line {start} has {len(row):,}.")
            if any(cells := tuple(map(clean, row))):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start}: {error}. Is a quotation mark left open?") from None


def _fitness(lines: list[str], delimiter: str) -> float:
    """The share of numbers in the rows of the most usual width, less what a header of another width betrays."""
    rows = [row for line in lines for _, row in _split(line, delimiter)]
    numeric = [row for row in rows if any(map(is_number, row))]
    width = Counter(map(len, numeric)).most_common(1)[0][0] if numeric else 0
    cells = [cell for row in numeric if len(row) == width for cell in row]
    share = sum(is_number(cell) or is_missing(cell) for cell in cells) / max(len(cells), 1)
    headed = any(len(row) == width and not all(map(is_number, row)) for row in rows[:30])
    return share * len(numeric) / max(len(rows), 1) * (1 if headed else 0.9) * (1 if width > 1 else 0.8)


def read_workbook(path: str, sheet: str | None, is_header: Callable[[Sequence[str]], bool]) -> Grid:
    """The sheet that is named, or the only one that holds the runs."""
    with _as_damaged("xlsx workbook"):
        _check_archive(path)
        frames = pandas.read_excel(path, sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    sheets = {
        str(name): [(k + 1, cells) for k, row in enumerate(frame.to_numpy()) if any(cells := tuple(map(_cell, row)))]
        for name, frame in frames.items()
    }
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"There is no sheet {sheet!r}, only {listing(sheets)}.{suggest(sheet, sheets)}")
    filled = [name for name, rows in sheets.items() if rows] if sheet is None else [sheet]
    fitting = [name for name in filled if any(is_header(cells) for _, cells in sheets[name][:100])] or filled
    if len(fitting) != 1:
        raise ValueError(f"Choose one of the sheets {listing(fitting)} with --sheet." if fitting else "It is empty.")
    return Grid(sheets[fitting[0]], notes=[f"Read the sheet {fitting[0]}."] if len(filled) > 1 else [])


def _cell(value: Any) -> str:
    return "nan" if isinstance(value, float) and np.isnan(value) else clean(str(value))


def read_arrays(path: str, matlab: bool, inputs: Inputs | None) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """Columns by name, those of them that a matrix ``Y`` gave, and notes. A matrix ``X`` has the inputs in order."""
    with _as_damaged("MATLAB file of version 7 or below" if matlab else "NumPy archive of numbers"):
        if matlab:
            check_size(sum(8.0 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)))
            found = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
        else:
            _check_archive(path)
            with np.load(path, allow_pickle=False) as archive:
                found = {name: np.asarray(archive[name]) for name in archive}
    arrays = {
        k: v.reshape(len(v), -1)
        for k, v in found.items()
        if isinstance(v, np.ndarray) and v.dtype.kind in "biufc" and v.ndim in (1, 2) and v.size
    }
    if complex_names := [name for name, values in arrays.items() if values.dtype.kind == "c"]:
        raise ValueError(f"{complex_names[0]} is complex. Save its real and imaginary parts, or use Python.")
    if not arrays:
        raise ValueError("Expected matrices X and Y of numbers, or a vector for each column.")
    main = next((name for name in arrays if name.lower() == "x" and min(arrays[name].shape) > 1), None)
    names = [] if inputs is None else inputs.names
    varying = [] if inputs is None else [name for name in names if not inputs[name].is_constant]
    sideways = (
        main is not None
        and arrays[main].shape[1] not in (len(names), len(varying))
        and len(arrays[main]) in (len(names), len(varying))
    )
    n = arrays[main].shape[sideways] if main else Counter(max(v.shape) for v in arrays.values()).most_common(1)[0][0]
    columns, outputs, notes = dict[str, np.ndarray](), [], []
    for name, values in arrays.items():
        values = values if len(values) == n else values.T
        count = values.shape[1]
        if len(values) != n:
            continue
        labels = [name] if count == 1 else [f"{name}{j + 1}" for j in range(count)]
        if name == main or (name == "X" and len(varying) == 1 and name not in names):
            labels = default_names(count) if inputs is None else names if count == len(names) else varying
            if len(labels) != count:
                raise ValueError(f"{name} has {count} columns, but there are {len(names)} inputs.")
            notes.append(
                f"The {'rows' if sideways else 'columns'} of {name} were taken as {listing(labels)}, in that order."
            )
        outputs += labels if name.lower() == "y" else []
        if both := columns.keys() & set(labels):
            raise ValueError(f"Two arrays give a column {both.pop()}.")
        columns |= dict(zip(labels, values.T.astype(float), strict=True))
    skipped = [name for name in found if name not in arrays or n not in arrays[name].shape]
    if wrong := [name for name in skipped if name in arrays and name.lower() in ("y", *map(str.lower, names))]:
        raise ValueError(f"{wrong[0]} has shape {found[wrong[0]].shape}, but there are {n} runs.")
    return columns, outputs, notes + ([f"Skipped {listing(skipped)}: not one number for each run."] if skipped else [])


def _check_archive(path: str) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(each.file_size for each in archive.infolist()))


@contextmanager
def _as_damaged(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TooLargeError:
        raise
    except Exception:  # Each reader has a dozen ways to fail.
        raise ValueError(f"This is no {kind}, or it is damaged. Save it again, or as CSV.") from None


def file_kind(path: str) -> str:
    """By the content, since names are often wrong."""
    check_size(os.path.getsize(path))
    if not os.path.isfile(path):  # A pipe can be read only once.
        return "text"
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        with _as_damaged("xlsx workbook or NumPy archive"), zipfile.ZipFile(path) as archive:
            return "npz" if any(name.endswith(".npy") for name in archive.namelist()) else "xlsx"
    return "mat" if start.startswith(b"MATLAB 5") or path.lower().endswith(".mat") else "text"
