"""Delimited text: CSV, TSV, and columns between semicolons, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from torchpce.core.decode import read_text
from torchpce.core.errors import TooLargeError
from torchpce.study.tables.cells import COMMENT_MARKS, clean, is_missing, is_number
from torchpce.study.tables.contents import Grid, Row
from torchpce.study.tables.source import Source

MOST_COLUMNS = 25_000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLED_LINES = 300
_SAMPLED_CHARACTERS = 20_000
_ROWS_SEARCHED_FOR_HEADER = 30


def recognises(source: Source) -> bool:
    """Whatever no other format claims is tried as text."""
    return True


def read(source: Source) -> Grid:
    """The rows, split at the delimiter that makes the most numbers."""
    text = read_text(source.path)
    sample = _first_lines(text)
    delimiter = max(_DELIMITERS, key=lambda candidate: _delimiter_score(sample, candidate))
    return Grid(list(_rows(text, delimiter)), commas=delimiter == ";", ragged=delimiter == " ")


def _first_lines(text: str) -> list[str]:
    """Enough lines that are not blank to tell the delimiter from."""
    searched = 4 * _SAMPLED_LINES
    lines = text.split("\n", searched)[:searched]
    filled = [line[:_SAMPLED_CHARACTERS] for line in lines if line.strip()]
    return filled[:_SAMPLED_LINES]


def _delimiter_score(lines: list[str], delimiter: str) -> float:
    """The share of numbers in the rows of the most usual width, less what a header of another width betrays."""
    rows = [cells for line in lines for _, cells in _rows(line, delimiter)]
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


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. One with a quoted line break has the number of its first line."""
    reader = csv.reader(_prepared_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if len(row) > MOST_COLUMNS:
                raise TooLargeError(f"A table may have up to {MOST_COLUMNS:,} columns; line {line} has {len(row):,}.")
            cells = tuple(map(clean, row))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Is a quotation mark left open?") from None


def _prepared_lines(text: str, delimiter: str) -> Iterator[str]:
    for line in io.StringIO(text):
        if line.startswith(COMMENT_MARKS):
            line = line.replace('"', "")  # A comment is one line, whatever quotes it holds.
        if delimiter == " ":
            line = re.sub(r"[\t\u00a0]", " ", line).strip() + "\n"
        yield line
