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
from torchpce.core.units import converted, name_and_unit, plain_unit
from torchpce.core.wording import command_line_wording, rows_in_words
from torchpce.study.tables.cells import to_numbers
from torchpce.study.tables.contents import Column
from torchpce.study.tables.layout import spellings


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
        for looseness, spelling in enumerate(spellings(name)):
            matches = self._columns_by_spelling.get((looseness, spelling), [])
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
        return to_numbers(column, self.mark, lambda row: self.locate(name, row))

    def numbers_in(self, name: str, wanted: str) -> FloatArray:
        """The same in a ``wanted`` unit, if the column states one too."""
        return self.in_unit(self.numbers(name), name, wanted)

    def in_unit(self, values: FloatArray, name: str, wanted: str) -> FloatArray:
        """Values of a column, converted to a ``wanted`` unit."""
        unit = self.unit(name, strict=False)
        if not (unit and wanted):
            return values
        result = converted(values, unit, wanted)
        if result is None:
            raise ValueError(
                f"{self.path}: the column {name} is in {unit}, which can't be converted to {wanted}, the unit that "
                "was declared. Correct one of the two."
            )
        if not np.array_equal(result, values, equal_nan=True):
            self.notes.append(f"Converted the column {name} from {unit} to {wanted}.")
        return result

    def unit(self, name: str, strict: bool = True) -> str:
        """A column's unit, or nothing. If ``strict``, that of ``v(out)`` is not ``out``."""
        return plain_unit(self.units.get(name, "")) or name_and_unit(name, strict)[1]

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
            for looseness, spelling in enumerate(spellings(column)):
                index.setdefault((looseness, spelling), []).append(column)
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
