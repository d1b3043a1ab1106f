"""``Columns``: finding a table's columns by name, and their numbers and units."""

import fnmatch
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing, suggest
from torchpce.core.units import PURE, name_and_unit, plain_unit
from torchpce.core.wording import command_line_wording, rows_in_words
from torchpce.study.tables.cells import are_percentages, to_numbers
from torchpce.study.tables.contents import Column
from torchpce.study.tables.conversion import Range, fitting_reading, readings, spelling
from torchpce.study.tables.layout import spellings

# The looseness of a name that only lacks its unit. It counts for more than another letter case.
_BARE = -1


@dataclass
class Columns:
    """Named columns, as numbers or as the text of their cells.

    Attributes:
        lines: The line of the file that each row came from; ``None`` for a file of arrays.
        mark: The decimal mark.
        notes: What was skipped or assumed, in sentences.
        outputs: The columns that the file itself marks as outputs.
        units: The units that the file states apart from the names.
    """

    path: str
    columns: Mapping[str, Column]
    lines: list[int] | None
    mark: str = "."
    notes: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def find(self, name: str) -> str | None:
        """The column that matches a name most strictly, if any does."""
        exact, *looser = enumerate(spellings(name))
        for key in (exact, (_BARE, name), *looser):
            matches = self._columns_by_spelling.get(key, [])
            if len(matches) > 1:
                raise ValueError(f"{self.path}: the columns {listing(matches)} all match {name!r}. Rename them.")
            if matches:
                return matches[0]
        return None

    def require(self, name: str) -> str:
        """The column that matches a name most strictly. One must."""
        column = self.find(name)
        if column is None:
            hint = suggest(name, self.columns)
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listing(self.columns)}.{hint}")
        return column

    def select(self, patterns: Sequence[str]) -> list[str]:
        """The columns that some names, ranges such as ``a:f`` or patterns such as ``T_*`` stand for."""
        return list(dict.fromkeys(name for pattern in patterns for name in self._matching(pattern)))

    def has(self, pattern: str) -> bool:
        """Whether ``select`` finds anything for it."""
        try:
            return bool(self._matching(pattern))
        except ValueError:
            return False

    def numbers(self, name: str, skipped: np.ndarray | None = None) -> FloatArray:
        """A column's ``(n,)`` values. The rows in the mask ``skipped`` are NaN, whatever they hold."""
        column = self.columns[name]
        if not isinstance(column, list):
            return column if skipped is None else np.where(skipped, np.nan, column)
        if skipped is not None and skipped.any():
            column = ["" if is_skipped else cell for cell, is_skipped in zip(column, skipped, strict=True)]
        values = to_numbers(column, self.mark, lambda row: self.locate(name, row))
        return 100 * values if are_percentages(column) and self.unit(name) == "%" else values

    def numbers_in(self, name: str, wanted: str, expected: Range | None = None) -> FloatArray:
        """The same in a ``wanted`` unit, if the column states one too."""
        return self.in_unit(self.numbers(name), name, wanted, expected)

    def in_unit(self, values: FloatArray, name: str, wanted: str, expected: Range | None = None) -> FloatArray:
        """Values of a column, converted to a ``wanted`` unit. The ``expected`` range decides between two readings."""
        column = self.columns[name]
        unit = plain_unit(self.units.get(name, ""), PURE) or name_and_unit(name, strict=False, pure=PURE)[1]
        if not unit and isinstance(column, list) and are_percentages(column):
            unit = PURE
        if not (unit and wanted):
            return values
        in_name = name_and_unit(name, pure=PURE)[1]
        if in_name and spelling(in_name) != spelling(unit):
            raise ValueError(f"{self.path}: the column {name} is in {in_name} by its name, but also in {unit}.")
        subject = f"{self.path}: the column {name}"
        try:
            found = readings(values, unit, wanted)
        except ValueError as error:
            raise ValueError(f"{subject} {error}. Correct one of the two.") from None
        reading = fitting_reading(found, expected)
        if reading is None:
            row = int(np.isnan(values).argmin())
            both = ", or ".join(f"{each[row]:.6g} {words}" for words, each in found.items())
            raise ValueError(
                f"{subject} is in {unit}, which has two readings in {wanted}: {values[row]:.6g} is {both}. The "
                "expected values don't tell which is meant. Give the column and its declaration the same unit."
            )
        if reading or not np.array_equal(found[reading], values, equal_nan=True):
            why = f" {reading}, the one reading that fits the expected values" if reading else ""
            self.notes.append(f"Converted the column {name} from {unit} to {wanted}{why}.")
        return found[reading]

    def unit(self, name: str) -> str:
        """A column's unit, or nothing."""
        return plain_unit(self.units.get(name, "")) or name_and_unit(name)[1]

    def locate(self, name: str, row: int) -> str:
        """A cell's place, in words."""
        noun, (number,) = self.row_names([row])
        return f"{self.path}, {noun} {number}, column {name}"

    def row_names(self, rows: Sequence[int]) -> tuple[str, list[int]]:
        """What the user calls rows that are counted from 0: lines of the file, or runs counted from 1."""
        if self.lines and max(rows) < len(self.lines):
            return "line", [self.lines[row] for row in rows]
        return "run", [row + 1 for row in rows]

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Word messages for the command line, and turn the row numbers of an estimator's error into those names."""
        with command_line_wording(self.row_names):
            try:
                yield
            except ValueError as error:
                message = re.sub(r"\brow (\d+)", lambda match: rows_in_words([int(match[1])]), str(error))
                raise ValueError(message) from None

    @cached_property
    def _columns_by_spelling(self) -> dict[tuple[int, str], list[str]]:
        """The columns that share a spelling, by that spelling's looseness and text."""
        index: dict[tuple[int, str], list[str]] = {}
        for column in self.columns:
            for key in (*enumerate(spellings(column)), (_BARE, name_and_unit(column)[0])):
                index.setdefault(key, []).append(column)
        return index

    def _matching(self, pattern: str) -> list[str]:
        if (column := self.find(pattern)) is not None:
            return [column]
        names = list(self.columns)
        first, colon, last = pattern.partition(":")
        if colon:
            start = names.index(self.require(first)) if first else 0
            end = names.index(self.require(last)) + 1 if last else len(names)
            if start >= end:
                raise ValueError(f"{self.path}: the column {first} comes after {last}. Swap them in {pattern}.")
            return names[start:end]
        return [name for name in names if fnmatch.fnmatchcase(name, pattern)] or [self.require(pattern)]
