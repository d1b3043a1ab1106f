"""Tables of runs, from files as people save them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from torchpce.core.errors import about, listing, suggest
from torchpce.inputs import Inputs
from torchpce.study.tables import formats
from torchpce.study.tables.cells import decimal_mark, is_number, to_numbers
from torchpce.study.tables.layout import find_table, names_found, spellings

#: The column that holds the runs' weights, if there is one.
WEIGHTS = "sample_weight"
_COUNTER = re.compile(
    r"(run|sample|case|row|job|sim|simulation)?[ _.-]*(id|index|idx|no\.?|nr\.?|number|#)?|unnamed: \d+"
)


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
    columns: dict[str, Any]
    lines: list[int] | None
    mark: str = "."
    notes: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)

    def points(self, inputs: Inputs) -> pandas.DataFrame:
        """The inputs' columns. A fixed input needs none."""
        count = len(next(iter(self.columns.values())))
        laws = dict(zip(inputs.names, inputs.marginals, strict=True))
        found = {name: self._find(name, optional=law.is_constant) for name, law in laws.items()}
        if len(columns := [each for each in found.values() if each]) > len(set(columns)):
            raise ValueError(f"{self.path}: the column {max(columns, key=columns.count)} matches two inputs.")
        return pandas.DataFrame(
            {k: self._numbers(c) if c else np.full(count, laws[k].support[0]) for k, c in found.items()}
        )

    def split(self, inputs: Inputs | None, outputs: Sequence[str] | None) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The inputs' columns, and the ``outputs`` or else all the others. Without inputs, the last is the output."""
        chosen = [self._find(name) or "" for name in outputs or ()]
        if inputs is None:
            others = self._data([name for name in self.columns if name not in chosen])
            if not chosen:
                chosen = self.outputs or others[-1:]
                self.notes.append(f"Took {listing(chosen)} as the output and the rest as inputs; --output chooses.")
            X = pandas.DataFrame({name: self._numbers(name) for name in others if name not in (*chosen, *self.outputs)})
        else:
            X, used = self.points(inputs), {self._find(name, optional=True) for name in inputs.names}
            if both := used & set(chosen):
                raise ValueError(f"{both.pop()} is an input, so it can't be an output too.")
            chosen = chosen or self._data([name for name in self.columns if name not in used])
        if not chosen or not len(X.columns):
            raise ValueError(
                f"{self.path} has no column of numbers left for {'the inputs' if chosen else 'an output'}."
            )
        return X, pandas.DataFrame({name: self._numbers(name) for name in chosen})

    @property
    def weights(self) -> np.ndarray | None:
        """Those of a weighted design. A run that was added later, with an empty cell, gets 1."""
        return np.nan_to_num(self._numbers(WEIGHTS), nan=1.0) if WEIGHTS in self.columns else None

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Turn the row numbers of an estimator's error into lines of the file, or into runs counted from 1."""

        def name(match: re.Match[str]) -> str:
            row = int(match[1])
            return f"line {self.lines[row]}" if self.lines and row < len(self.lines) else f"run {row + 1}"

        try:
            yield
        except ValueError as error:
            raise ValueError(re.sub(r"\brow (\d+)", name, str(error))) from None

    @cached_property
    def _by_spelling(self) -> dict[tuple[int, str], list[str]]:
        index: dict[tuple[int, str], list[str]] = {}
        for column in self.columns:
            for key in enumerate(spellings(column)):
                index.setdefault(key, []).append(column)
        return index

    def _find(self, name: str, optional: bool = False) -> str | None:
        for key in enumerate(spellings(name)):
            if len(found := self._by_spelling.get(key, [])) > 1:
                raise ValueError(f"{self.path}: the columns {listing(found)} all match {name!r}. Rename them.")
            if found:
                return found[0]
        if optional:
            return None
        raise ValueError(
            f"{self.path} has no column {name!r}; its columns are {listing(self.columns)}.{suggest(name, self.columns)}"
        )

    def _data(self, names: list[str]) -> list[str]:
        """The columns among these that hold results, and not labels or counters."""
        kept, reasons = list[str](), dict[str, list[str]]()
        for name in names:
            if name != WEIGHTS:
                reason = self._reason_to_skip(name)
                (reasons.setdefault(reason, []) if reason else kept).append(name)
        self.notes += [f"Skipped the column {listing(found)}: {reason}." for reason, found in reasons.items()]
        return kept

    def _reason_to_skip(self, name: str) -> str | None:
        column = self.columns[name]
        if self.lines is not None and not any(map(is_number, column)):
            return "no numbers"
        named = _COUNTER.fullmatch(name.casefold()) is not None or name.startswith("(column ")
        if named or name == next(iter(self.columns)):
            values = self._numbers(name)
            whole = bool(np.isfinite(values).all() and (values == values.round()).all()) and len(set(values)) == len(
                values
            )
            if whole and (named or (values[0] in (0, 1) and (np.diff(values) == 1).all())):
                return "it counts the runs"
        if name.startswith("(column "):
            raise ValueError(f"{self.path}: {name.strip('()')} holds numbers, but has no name.")
        return None

    def _numbers(self, name: str) -> np.ndarray:
        if (lines := self.lines) is None:
            return self.columns[name]
        return to_numbers(self.columns[name], self.mark, lambda row: f"{self.path}, line {lines[row]}, column {name}")


def read_table(
    path: str | os.PathLike[str], inputs: Inputs | None = None, *, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read delimited text, an xlsx workbook, a MATLAB file or a NumPy archive. The inputs help find the table."""
    return about(os.fspath(path), _read, os.fspath(path), inputs, decimal, sheet)


def _read(path: str, inputs: Inputs | None, decimal: str | None, sheet: str | None) -> Table:
    kind, wanted = formats.file_kind(path), [] if inputs is None else inputs.names
    if kind in ("mat", "npz"):
        arrays, outputs, notes = formats.read_arrays(path, kind == "mat", inputs)
        return Table(path, arrays, None, notes=notes, outputs=outputs)
    grid = (
        formats.read_workbook(path, sheet, lambda row: names_found(row, wanted) > 0)
        if kind == "xlsx"
        else formats.read_delimited(path)
    )
    names, rows = find_table(grid, wanted)
    names, lines = [name or f"(column {j + 1})" for j, name in enumerate(names)], [line for line, _ in rows]
    columns = {name: [cells[j] for _, cells in rows] for j, name in enumerate(names)}
    if len(columns) < len(names):
        raise ValueError(f"Several columns are named {pandas.Series(names).mode()[0]!r}. Give each a name of its own.")
    mark = decimal or decimal_mark(
        list(columns.values()), grid.commas, lambda j, i: f"line {lines[i]}, column {names[j]}"
    )
    return Table(path, columns, lines, mark, grid.notes)
