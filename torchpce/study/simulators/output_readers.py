"""Reading a run's outputs from what its program left: by a pattern, or from a column of a table."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.decode import read_text
from torchpce.study.simulators.logs import last_match
from torchpce.study.tables import Table, read_table
from torchpce.study.tables.cells import clean, decimal_mark, is_number, to_numbers
from torchpce.study.tables.source import check_size

#: The files in a run's folder that take what its program prints.
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
_MOST_VALUES = 20_000
_SAY_DECIMAL = 'Say so in the simulator file, with decimal = "," or decimal = "."'
# A marker may be followed by so many lines of headings.
_MOST_HEADINGS = 20
# Between cells. Fixed widths may leave no space before a minus sign.
_GAP = re.compile(r"[,;]?\s+|;|(?<=\d)(?=-\d*\.\d)")


@dataclass(frozen=True)
class PatternOutput:
    """The number in the first group of a pattern's last match in a file."""

    name: str
    file: str
    pattern: re.Pattern[str]
    decimal: str | None = None

    def read(self, folder: Path) -> dict[str, float]:
        """The output, by name."""
        match = last_match(self.pattern, _existing(folder, self.file))
        where = "what it printed" if self.file == STDOUT else self.file
        if match is None:
            raise ValueError(f"Nothing in {where} matches the pattern of {self.name}")
        cell = clean(match[1] or "")
        rest = re.match(r",\d+(?![\d.,])", match.string[match.end(1) : match.end(1) + 40]) if cell else None
        whole = cell + (rest[0] if rest else "")  # A pattern of digits stops at a comma.
        if re.fullmatch(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?", whole):
            if self.decimal is None:
                raise ValueError(f"The comma in {whole!r}, for {self.name}, may mark decimals. {_SAY_DECIMAL}")
            if rest and self.decimal == ",":
                raise ValueError(f"The pattern of {self.name} stops at the decimal comma in {whole!r}. Use (\\S+)")
        return {self.name: float(to_numbers([cell], self.decimal or ".", lambda _: f"{self.name}, in {where}")[0])}


@dataclass(frozen=True)
class ColumnOutput:
    """A series from a table.

    Attributes:
        column: Its column, by name or by number from 1.
        axis: The column whose values name the outputs; by default their rows do.
        at: The values of the axis to interpolate at.
        after: If the table is a block among other text: a pattern, whose last match it follows.
        decimal: The decimal mark, if that was declared.
    """

    name: str
    file: str
    column: str | int
    axis: str | int | None = None
    at: tuple[float, ...] = ()
    after: re.Pattern[str] | None = None
    decimal: str | None = None

    def read(self, folder: Path) -> dict[str, float]:
        """An output for each row or each value of ``at``. A lone row gives one with the plain name."""
        try:
            table = self._table(_existing(folder, self.file))
        except ValueError as error:
            raise ValueError(str(error).replace("Give the decimal mark with --decimal", _SAY_DECIMAL)) from None
        values = _column(table, self.column)
        places = np.arange(1.0, len(values) + 1) if self.axis is None else _column(table, self.axis)
        if self.at:
            values = self._interpolated(places, values)
            places = np.array(self.at)
        if len(values) == 1 and self.axis is None:
            return {self.name: float(values[0])}
        outputs = {f"{self.name}_{place:.10g}": value for place, value in zip(places, values.tolist(), strict=True)}
        if not len(values) == len(outputs) <= _MOST_VALUES:
            raise ValueError(f"{self.file} has over {_MOST_VALUES:,} rows, or repeats its axis. Choose some with at")
        return outputs

    def _table(self, path: Path) -> Table:
        if self.after is None:
            table = read_table(path, decimal=self.decimal, holds="outputs" if isinstance(self.column, int) else None)
            table.path = self.file
            return table
        check_size(path.stat().st_size)
        text = read_text(path)
        ends = [match.end() for match in self.after.finditer(text)]
        if not ends:
            raise ValueError(f"Nothing in {self.file} matches the marker of {self.name}")
        _, *lines = text[ends[-1] - 1 :].split("\n", _MOST_HEADINGS + 50 * _MOST_VALUES)
        rows = map(self._cells, lines)
        first = next((cells for cells in itertools.islice(rows, _MOST_HEADINGS) if is_number(cells[0])), None)
        if first is None:
            raise ValueError(f"In {self.file}, no row of numbers follows the marker of {self.name}")
        block = [first, *itertools.takewhile(lambda cells: is_number(cells[0]), rows)]
        columns = {str(j + 1): list(cells) for j, cells in enumerate(zip(*block, strict=False))}
        mark = self.decimal or decimal_mark(list(columns.values()), False, lambda j, _: f"{self.file}, column {j + 1}")
        return Table(self.file, columns, None, mark)

    def _cells(self, line: str) -> list[str]:
        commas_part = self.decimal != "," and ("." in line or self.decimal == ".")
        return _GAP.split((line.replace(",", " ") if commas_part else line).strip())

    def _interpolated(self, places: FloatArray, values: FloatArray) -> FloatArray:
        slack = 1e-6 * np.ptp(places)
        if not places.min() - slack <= min(self.at) <= max(self.at) <= places.max() + slack:
            raise ValueError(f"{self.file} only reaches from {places.min():g} to {places.max():g}, and at goes beyond")
        order = np.argsort(places, kind="stable")
        return np.interp(self.at, places[order], values[order])


def _existing(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise ValueError(f"It wrote no file {name}")
    return folder / name


def _column(table: Table, key: str | int) -> FloatArray:
    if isinstance(key, str):
        return table.numbers(table.require(key))
    if key > len(table.columns):
        raise ValueError(f"{table.path} has no column {key}, only {len(table.columns)}")
    return table.numbers(list(table.columns)[key - 1])
