"""Tables of runs, from files as people save them."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import about, listing, suggest
from torchpce.core.wording import command_line_wording, rows_in_words
from torchpce.inputs import Inputs
from torchpce.study.tables.cells import UNCOMPUTED, Uncomputed, decimal_mark, is_number, to_numbers
from torchpce.study.tables.contents import Grid
from torchpce.study.tables.formats import read_contents
from torchpce.study.tables.layout import find_table, spellings
from torchpce.study.tables.source import Source

#: The column that holds the runs' weights, if there is one.
WEIGHTS = "sample_weight"
_COUNTER_NAME = re.compile(
    r"(run|sample|case|row|job|sim|simulation)?[ _.-]*(id|index|idx|no\.?|nr\.?|number|#)?|unnamed: \d+"
)
_UNNAMED = "(column "  # How the name starts that we give to a column without one.


@dataclass
class Table:
    """Named columns, as numbers or as the text of their cells.

    Attributes:
        lines: The line of the file that each row came from; ``None`` for a file of arrays.
        mark: The decimal mark.
        notes: What was skipped or assumed, in sentences.
        outputs: The columns that the file itself marks as outputs.
    """

    path: str
    columns: Mapping[str, list[str] | FloatArray]
    lines: list[int] | None
    mark: str = "."
    notes: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)

    def points(self, inputs: Inputs) -> pandas.DataFrame:
        """The inputs' ``(n, d)`` columns. A fixed input needs none."""
        column_of = {}
        for name in inputs.names:
            column = self._find(name) if inputs[name].is_constant else self._require(name)
            if column:
                column_of[name] = column
        matched = list(column_of.values())
        if len(set(matched)) < len(matched):
            raise ValueError(f"{self.path}: the column {max(matched, key=matched.count)} matches two inputs.")

        first_column = next(iter(self.columns.values()))
        values = {}
        for name in inputs.names:
            if name in column_of:
                values[name] = self._numbers(column_of[name])
            else:
                values[name] = np.full(len(first_column), inputs[name].support[0])
        return pandas.DataFrame(values)

    def split(self, inputs: Inputs | None, outputs: Sequence[str] | None) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The inputs' columns, and the ``outputs`` or else all the others. Without inputs, the last is the output."""
        chosen = [self._require(name) for name in outputs or ()]
        if inputs is None:
            others = self._data_columns([name for name in self.columns if name not in chosen])
            if not chosen:
                chosen = self.outputs or others[-1:]
                self.notes.append(f"Took {listing(chosen)} as the output and the rest as inputs; --output chooses.")
            not_inputs = {*chosen, *self.outputs}
            X = self._frame([name for name in others if name not in not_inputs])
        else:
            X = self.points(inputs)
            input_columns = {self._find(name) for name in inputs.names}
            both = input_columns & set(chosen)
            if both:
                raise ValueError(f"{both.pop()} is an input, so it can't be an output too.")
            if not chosen:
                chosen = self._data_columns([name for name in self.columns if name not in input_columns])
        uncomputed = [name for name in self.columns if self._is_uncomputed(name)]
        if uncomputed and (inputs is None or not chosen):  # Any of them may be an input, or the output.
            raise ValueError(f"{self.path}: the column {listing(uncomputed)} has {UNCOMPUTED}.")
        if not chosen:
            raise ValueError(f"{self.path} has no column of numbers left for an output.")
        if X.columns.empty:
            raise ValueError(f"{self.path} has no column of numbers left for the inputs.")
        return X, self._frame(chosen)

    @property
    def weights(self) -> FloatArray | None:
        """Those of a weighted design. A run that was added later, with an empty cell, gets 1."""
        if WEIGHTS not in self.columns:
            return None
        return np.nan_to_num(self._numbers(WEIGHTS), nan=1.0)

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

    def _find(self, name: str) -> str | None:
        """The column that matches a name most strictly, if any does."""
        for looseness, spelling in enumerate(spellings(name)):
            matches = self._columns_by_spelling.get((looseness, spelling), [])
            if len(matches) > 1:
                raise ValueError(f"{self.path}: the columns {listing(matches)} all match {name!r}. Rename them.")
            if matches:
                return matches[0]
        return None

    def _require(self, name: str) -> str:
        """The column that matches a name most strictly. One must."""
        column = self._find(name)
        if column is None:
            hint = suggest(name, self.columns)
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listing(self.columns)}.{hint}")
        return column

    def _data_columns(self, names: list[str]) -> list[str]:
        """The columns among these that hold results, and not weights, labels or counters."""
        kept = []
        skipped_by_reason: dict[str, list[str]] = {}
        for name in names:
            if name == WEIGHTS:
                continue
            reason = self._reason_to_skip(name)
            if reason is None:
                kept.append(name)
            else:
                skipped_by_reason.setdefault(reason, []).append(name)
        for reason, skipped in skipped_by_reason.items():
            self.notes.append(f"Skipped the column {listing(skipped)}: {reason}.")
        return kept

    def _reason_to_skip(self, name: str) -> str | None:
        column = self.columns[name]
        if isinstance(column, list) and not any(map(is_number, column)):
            return UNCOMPUTED if self._is_uncomputed(name) else "no numbers"
        if self._counts_the_runs(name):
            return "it counts the runs"
        if name.startswith(_UNNAMED):
            raise ValueError(f"{self.path}: {name.strip('()')} holds numbers, but has no name.")
        return None

    def _is_uncomputed(self, name: str) -> bool:
        column = self.columns[name]
        return isinstance(column, list) and Uncomputed in set(map(type, column))

    def _counts_the_runs(self, name: str) -> bool:
        """Distinct whole numbers under a name like ``id`` or under none; or a first column of 1, 2, 3 and so on."""
        has_counter_name = _COUNTER_NAME.fullmatch(name.casefold()) is not None or name.startswith(_UNNAMED)
        is_first = name == next(iter(self.columns))
        if not (has_counter_name or is_first):
            return False
        values = self._numbers(name)
        are_whole = np.isfinite(values).all() and (values == values.round()).all()
        if not are_whole or len(set(values)) < len(values):
            return False
        if has_counter_name:
            return True
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def _frame(self, names: list[str]) -> pandas.DataFrame:
        return pandas.DataFrame({name: self._numbers(name) for name in names})

    def _numbers(self, name: str) -> FloatArray:
        column = self.columns[name]
        if not isinstance(column, list):
            return column
        lines = self.lines
        assert lines is not None
        return to_numbers(column, self.mark, lambda row: f"{self.path}, line {lines[row]}, column {name}")


def read_table(
    path: str | os.PathLike[str], inputs: Inputs | None = None, *, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read delimited text, an xlsx workbook, a MATLAB file or a NumPy archive. The inputs help find the table."""
    source = Source(os.fspath(path), inputs, sheet)
    return about(source.path, _table_in_file, source, decimal)


def _table_in_file(source: Source, decimal: str | None) -> Table:
    contents = read_contents(source)
    if isinstance(contents, Grid):
        return _table_in_grid(contents, source, decimal)
    return Table(source.path, contents.columns, lines=None, notes=contents.notes, outputs=contents.outputs)


def _table_in_grid(grid: Grid, source: Source, decimal: str | None) -> Table:
    given_names, runs = find_table(grid, source.input_names)
    names = [name or f"{_UNNAMED}{j + 1})" for j, name in enumerate(given_names)]
    if len(set(names)) < len(names):
        repeated = pandas.Series(names).mode()[0]
        raise ValueError(f"Several columns are named {repeated!r}. Give each a name of its own.")
    lines = [line for line, _ in runs]
    columns = {name: [cells[j] for _, cells in runs] for j, name in enumerate(names)}

    def locate(column: int, row: int) -> str:
        return f"line {lines[row]}, column {names[column]}"

    mark = decimal or decimal_mark(list(columns.values()), grid.commas, locate)
    return Table(source.path, columns, lines, mark, grid.notes)
