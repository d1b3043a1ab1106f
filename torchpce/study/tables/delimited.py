"""Delimited text: CSV, TSV, and columns between semicolons, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

from torchpce.core.decode import read_text
from torchpce.core.memory import check_memory
from torchpce.study.tables.cells import COMMENT_MARKS, clean, is_missing, is_number, is_run
from torchpce.study.tables.contents import Grid, Row
from torchpce.study.tables.layout import count_names
from torchpce.study.tables.source import Source, check_width

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLED_LINES = 300
_SAMPLED_CHARACTERS = 20_000
_ROWS_SEARCHED_FOR_HEADER = 30
# What a cell's text and a row's tuple take in memory, in numbers of 8 bytes.
_CELL_COST = 10
_ROW_COST = 20
# Where names with spaces in them part: at wide gaps, at any gap but before or within brackets, or after brackets.
_NAME_GAPS = (r"\s{2,}|\t", r"\s+(?![\s(\[@])(?![^()\[\]]{0,40}[)\]])", r"\s{2,}|\t|(?<=[)\]]) (?!@)")


def recognises(source: Source) -> bool:
    """Whatever no other format claims is tried as text."""
    return True


def read(source: Source) -> Grid:
    """The rows, split at commas if those give the inputs' names, and else at what makes the most numbers."""
    text = read_text(source.path)
    sample = _first_lines(text)
    # Declared decimal commas can only stand between other commas in quotes.
    delimiters = [each for each in _DELIMITERS if each != source.decimal or '"' in text]
    delimiter = max(delimiters, key=lambda candidate: _delimiter_score(sample, candidate))
    lines = text.count("\n")
    cells = lines + max(text.count(delimiter), text.count(","))
    check_memory(_ROW_COST * lines + _CELL_COST * cells, f"A table of {lines:,} lines", "Use some of it.")
    if regular := _regular_rows(text, source.varying_names):
        return Grid(regular)
    rows = list(_rows(_prepared_lines(text, delimiter), delimiter))
    if delimiter == " ":
        _mend_spaced_names(rows, text)
    return Grid(rows, commas=delimiter == ";", ragged=delimiter == " ")


def _regular_rows(text: str, names: list[str]) -> list[Row] | None:
    """The rows of plain CSV, if the first holds the names and all are as wide. Labels may hold any delimiter."""
    rows = _rows(io.StringIO(text), ",")
    with suppress(ValueError, StopIteration):
        header = next(rows)
        if names and count_names(header[1], names) == len(names):
            runs = list(rows)
            return [header, *runs] if all(len(cells) == len(header[1]) for _, cells in runs) else None
    return None


def _mend_spaced_names(rows: list[Row], text: str) -> None:
    """Split the row above the runs again, if its names hold spaces, as COMSOL's ``% L (m)   T (K)`` does."""
    width = len(rows[-1][1]) if rows else 0
    top = rows[:_SAMPLED_LINES]
    first_run = next((k for k, (_, cells) in enumerate(top) if len(cells) == width and is_run(cells)), 0)
    if not first_run:
        return
    number, cells = rows[first_run - 1]
    if len(cells) - (cells[0] in COMMENT_MARKS) <= width:
        return
    line = text.split("\n", number)[number - 1].strip()
    mark = next((mark for mark in COMMENT_MARKS if line.startswith(mark)), "")
    for gap in _NAME_GAPS:
        names = [clean(name) for name in re.split(gap, line.removeprefix(mark).strip())]
        if len(names) == width:
            rows[first_run - 1] = (number, (mark + names[0], *names[1:]))
            return


def _first_lines(text: str) -> list[str]:
    """Enough lines that are not blank to tell the delimiter from."""
    searched = 4 * _SAMPLED_LINES
    lines = text.split("\n", searched)[:searched]
    filled = [line[:_SAMPLED_CHARACTERS] for line in lines if line.strip()]
    return filled[:_SAMPLED_LINES]


def _delimiter_score(lines: list[str], delimiter: str) -> float:
    """The share of numbers in the rows of the most usual width, less what a header of another width betrays."""
    rows = [cells for line in lines for _, cells in _rows(_prepared_lines(line, delimiter), delimiter)]
    numeric_rows = [row for row in rows if any(map(is_number, row))]
    if not numeric_rows:
        return 0.0
    width, _ = Counter(map(len, numeric_rows)).most_common(1)[0]
    cells = [cell for row in numeric_rows if len(row) == width for cell in row]
    values = [cell for cell in cells if is_number(cell) or is_missing(cell)]
    share_of_values = len(values) / len(cells)
    score = share_of_values * len(numeric_rows) / len(rows)

    top = rows[:_ROWS_SEARCHED_FOR_HEADER]
    has_header = any(len(row) == width and not all(map(is_number, row)) for row in top)
    if not has_header:
        score *= 0.9
    if width == 1:
        score *= 0.8
    return score


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. One with a quoted line break has the number of its first line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            check_width(len(row))
            cells = tuple(map(clean, row))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Is a quotation mark left open?") from None


def _prepared_lines(text: str, delimiter: str) -> Iterator[str]:
    for line in io.StringIO(text):
        if line.startswith(COMMENT_MARKS) and not _has_closed_quotes(line, delimiter):
            line = line.replace('"', "")  # A comment is one line, whatever quotes it holds.
        if delimiter == " ":
            line = re.sub(r"[\t\u00a0]", " ", line).strip() + "\n"
        yield line


def _has_closed_quotes(line: str, delimiter: str) -> bool:
    """Whether it has quotes, and they enclose whole cells."""
    if '"' not in line:
        return False
    try:
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
