"""Reading a run's outputs from what its program left: by a pattern, or from a column of a table."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.study.simulators.logs import last_match
from torchpce.study.tables import Table, read_table
from torchpce.study.tables.cells import clean, to_numbers

#: The files in a run's folder that take what its program prints.
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
_MOST_VALUES = 20_000


@dataclass(frozen=True)
class PatternOutput:
    """The number in the first group of a pattern's last match in a file."""

    name: str
    file: str
    pattern: re.Pattern[str]

    def read(self, folder: Path) -> dict[str, float]:
        """The output, by name."""
        match = last_match(self.pattern, _existing(folder, self.file))
        where = "what it printed" if self.file == STDOUT else self.file
        if match is None:
            raise ValueError(f"Nothing in {where} matches the pattern of {self.name}")
        cell = clean(match[1] or "")
        return {self.name: float(to_numbers([cell], ".", lambda _: f"{self.name}, in {where}")[0])}


@dataclass(frozen=True)
class ColumnOutput:
    """A series from a table.

    Attributes:
        column: Its column, by name or by number from 1.
        axis: The column whose values name the outputs; by default their rows do.
        at: The values of the axis to interpolate at.
    """

    name: str
    file: str
    column: str | int
    axis: str | int | None = None
    at: tuple[float, ...] = ()

    def read(self, folder: Path) -> dict[str, float]:
        """An output for each row or each value of ``at``. A lone row gives one with the plain name."""
        holds = "outputs" if isinstance(self.column, int) else None
        table = read_table(_existing(folder, self.file), holds=holds)
        table.path = self.file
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
