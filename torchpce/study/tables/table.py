"""Tables of runs, from files as people and programs save them."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import about, listing
from torchpce.core.units import PURE, name_and_unit
from torchpce.core.wording import rows_in_words
from torchpce.inputs import Categorical, Inputs
from torchpce.inputs.categorical import Label, inferred_categorical
from torchpce.study.tables.cells import UNCOMPUTED, LabelCell, decimal_mark, is_number, is_quantity
from torchpce.study.tables.column_kinds import UNNAMED, failed_by_status, is_uncomputed, reason_to_skip
from torchpce.study.tables.columns import Columns
from torchpce.study.tables.contents import Grid
from torchpce.study.tables.formats import read_contents
from torchpce.study.tables.layout import find_table
from torchpce.study.tables.source import Source
from torchpce.study.tables.unpacking import STANDARD_INPUT, plain_file
from torchpce.study.tables.writing import labels_by_cell, unquoted

#: The column that holds the runs' weights, if there is one.
WEIGHTS = "sample_weight"
_MOST_NAMES_SHOWN = 40


@dataclass
class Table(Columns):
    """Columns, and the choice of inputs and outputs among them.

    Attributes:
        missing: The values and words that stand for a failed run's output.
        skipped: The reason for each column that was passed over.
        has_failed_runs: Whether a status marked runs as failed. Their outputs are NaN.
    """

    missing: Sequence[str] = ()
    skipped: dict[str, str] = field(default_factory=dict)
    has_failed_runs: bool = False

    def without(self, patterns: Sequence[str]) -> Self:
        """The table without the columns that these select."""
        ignored = self.select(patterns)
        columns = {name: column for name, column in self.columns.items() if name not in ignored}
        if not columns:
            raise ValueError(f"{self.path} has no column left.")
        return dataclasses.replace(self, columns=columns, outputs=[name for name in self.outputs if name in columns])

    def renamed(self, columns: list[str], names: list[str]) -> Self:
        """The table with the inputs' names for these columns, unless they have them in some order."""
        if {self.find(name) for name in names} - {None} == set(columns):
            return self
        if len(columns) != len(names) or set(names) & (self.columns.keys() - set(columns)):
            raise ValueError(f"--input-columns gives {listing(columns)}, but the inputs are {listing(names)}.")
        name_of = dict(zip(columns, names, strict=True))
        self.notes.append(f"Took the columns {listing(columns)} as {listing(names)}, in that order.")
        units = self.units | {
            name: self.units.get(column) or name_and_unit(column, pure=PURE)[1] for column, name in name_of.items()
        }
        renamed = {name_of.get(name, name): column for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=renamed, units=units)

    def columns_of(self, inputs: Inputs) -> dict[str, str]:
        """The column of each input that has one. A fixed ``t`` has none in a column ``T`` of other values."""
        found = {name: column for name in inputs.names if (column := self.find(name))}
        return {name: column for name, column in found.items() if not self._is_namesake(column, inputs, name)}

    def _is_namesake(self, column: str, inputs: Inputs, name: str) -> bool:
        if not inputs[name].is_constant or name in (column, name_and_unit(column)[0]):
            return False
        try:
            values = dataclasses.replace(self, notes=[]).input_values(column, inputs, name)
        except ValueError:
            return True
        return not (isinstance(values, list) or np.allclose(values, inputs[name].support[0], rtol=1e-3, atol=0))

    def points(self, inputs: Inputs) -> pandas.DataFrame:
        """The inputs' ``(n, d)`` columns, in their units. A fixed input needs none."""
        column_of = self.columns_of(inputs)
        for name in inputs.names:
            if name not in column_of and not inputs[name].is_constant:
                self.require(name)
        matched = list(column_of.values())
        if len(set(matched)) < len(matched):
            raise ValueError(f"{self.path}: the column {max(matched, key=matched.count)} matches two inputs.")

        values: dict[str, FloatArray | list[Label]] = {}
        for name in inputs.names:
            if name in column_of:
                values[name] = self.input_values(column_of[name], inputs, name)
            else:
                marginal = inputs[name]
                fixed = np.full(len(self), marginal.support[0])
                values[name] = marginal.labels_at(fixed) if isinstance(marginal, Categorical) else fixed
        return pandas.DataFrame(values)

    def input_values(self, column: str, inputs: Inputs, name: str) -> FloatArray | list[Label]:
        """``(n,)`` one input's values or labels, from its column."""
        marginal = inputs[name]
        if not isinstance(marginal, Categorical):
            unit = inputs.unit(name)
            return self.numbers_in(column, unit, (marginal.landmarks[-6], marginal.landmarks[6]) if unit else None)
        label_of = labels_by_cell(marginal)
        cells = [label_of.get(cell, cell) for cell in self.columns[column]]
        first_rows = {cell: row for row, cell in reversed(list(enumerate(cells)))}
        for cell, row in sorted(first_rows.items(), key=lambda entry: entry[1]):
            if np.isnan(about(self.locate(column, row), marginal.positions, [cell])).any():
                raise ValueError(
                    f"{self.locate(column, row)}: every run needs one of the labels {listing(marginal.labels)}."
                )
        return marginal.labels_at(marginal.positions(cells))

    def split(
        self, inputs: Inputs | None, outputs: Sequence[str] | None, input_columns: Sequence[str] | None = None
    ) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The inputs' columns, and the ``outputs`` or else all the others. By default the last is the output."""
        chosen = self.select(outputs or ())
        if inputs is None and not input_columns:
            given, chosen = self._default_split(chosen)
        elif inputs is None:
            given = self.select(input_columns or ())
        else:
            given = list(self.columns_of(inputs).values())
        X = self.frame(given) if inputs is None else self.points(inputs)
        both = set(given) & set(chosen)
        if both:
            raise ValueError(f"{both.pop()} is an input, so it can't be an output too.")
        if not chosen and (inputs is not None or input_columns):
            chosen = self.data_columns(besides=given)

        uncomputed = [name for name in self.columns if is_uncomputed(self, name)]
        if uncomputed and (inputs is None or not chosen):  # Any of them may be an input, or the output.
            raise ValueError(f"{self.path}: the column {listing(uncomputed)} has {UNCOMPUTED}.")
        if not chosen:
            raise ValueError(f"{self.path} has no column of numbers left for an output.")
        if X.columns.empty:
            raise ValueError(f"{self.path} has no column of numbers left for the inputs.")
        return X, self.results(chosen, besides=given)

    def results(self, names: list[str], besides: Sequence[str] = ()) -> pandas.DataFrame:
        """Some outputs, with NaN where a run failed. The columns ``besides`` hold no status."""
        taken = {*names, *besides}
        failed = np.zeros(len(self), dtype=bool)
        for status, mask in failed_by_status(self, [name for name in self.columns if name not in taken], names).items():
            with self.naming_lines():
                rows = rows_in_words(np.flatnonzero(mask).tolist())
            self.notes.append(f"The column {status} marks {mask.sum()} of {len(self)} runs as failed: {rows}.")
            self.has_failed_runs = True
            failed |= mask

        codes = [float(code) for code in self.missing if _is_float(code)]
        words = {code.casefold() for code in self.missing}
        values = {}
        for name in names:
            column = self.columns[name]
            is_word = [cell.casefold() in words for cell in column] if words and isinstance(column, list) else False
            values[name] = self.numbers(name, skipped=failed | is_word)
        frame = pandas.DataFrame(values)
        return frame.mask(frame.isin(codes)) if codes else frame

    def results_as(self, fitted: pandas.DataFrame, units: Mapping[str, str]) -> pandas.DataFrame:
        """The outputs of a model that was ``fitted`` to these values, under their own names and in their units."""
        columns = [self.require(name) for name in fitted.columns]
        values = self.results(columns)
        converted = {}
        for name, column in zip(fitted.columns, columns, strict=True):
            expected = (fitted[name].min(), fitted[name].max())
            converted[name] = self.in_unit(values[column].to_numpy(), column, units.get(name, ""), expected)
        return pandas.DataFrame(converted)

    def frame(self, names: list[str]) -> pandas.DataFrame:
        """Some inputs' numbers, or their labels where they hold a few words."""
        columns = {name: self.texts(name) if self.holds_labels(name) else self.numbers(name) for name in names}
        return pandas.DataFrame(columns)

    def texts(self, name: str) -> list[str]:
        """A column's cells, as labels."""
        return [unquoted(str(cell)) for cell in self.columns[name]]

    def holds_labels(self, name: str) -> bool:
        """Whether a column could be a categorical input."""
        column = self.columns[name]
        if not isinstance(column, list) or all(map(is_quantity, set(column))) or any(map(is_number, set(column))):
            return False
        return inferred_categorical(column) is not None

    @property
    def weights(self) -> FloatArray | None:
        """Those of a weighted design. A run that was added later, with an empty cell, gets 1."""
        if WEIGHTS not in self.columns:
            return None
        return np.nan_to_num(self.numbers(WEIGHTS), nan=1.0)

    def data_columns(self, besides: Sequence[str] = ()) -> list[str]:
        """The other columns that hold inputs or results, and not weights, labels or counters."""
        taken = {WEIGHTS, *besides}
        reasons = {name: reason_to_skip(self, name) for name in self.columns if name not in taken}
        new = {name: reason for name, reason in reasons.items() if reason and name not in self.skipped}
        for reason in dict.fromkeys(new.values()):
            self.notes.append(f"Skipped the column {listing(name for name in new if new[name] == reason)}: {reason}.")
        self.skipped |= new
        return [name for name, reason in reasons.items() if reason is None]

    def _default_split(self, chosen: list[str]) -> tuple[list[str], list[str]]:
        """The inputs and the outputs, where no input was named."""
        others = self.data_columns(besides=chosen)
        chosen = chosen or self.outputs or others[-1:]
        not_inputs = {*chosen, *self.outputs}
        given = [name for name in others if name not in not_inputs]
        self.notes.append(
            f"Took {listing(chosen)} as the output, and {listing(given, _MOST_NAMES_SHOWN)} as the inputs; "
            "--output and --input-columns choose."
        )
        return given, chosen


def read_table(
    path: str | os.PathLike[str],
    inputs: Inputs | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    holds: str | None = None,
    output_names: Sequence[str] = (),
) -> Table:
    """Read a file in any of the formats, or ``"-"`` for standard input. The other arguments are a ``Source``'s."""
    path = os.fspath(path)
    name = "standard input" if path == STANDARD_INPUT else path

    def read() -> Table:
        with plain_file(os.fspath(path)) as plain:
            source = Source(plain, inputs, sheet, holds, tuple(output_names), decimal)
            contents = read_contents(source)
        if isinstance(contents, Grid):
            return _table_in_grid(name, contents, source, decimal)
        return Table(name, contents.columns, None, decimal or ".", contents.notes, contents.outputs, contents.units)

    return about(name, read)


def _table_in_grid(path: str, grid: Grid, source: Source, decimal: str | None) -> Table:
    layout = find_table(grid, source)
    names = [name or f"{UNNAMED}{j + 1})" for j, name in enumerate(layout.names)]
    if len(set(names)) < len(names):
        repeated = pandas.Series(names).mode()[0]
        raise ValueError(f"Several columns are named {repeated!r}. Give each a name of its own.")
    lines = [line for line, _ in layout.runs]
    columns = {name: [cells[j] for _, cells in layout.runs] for j, name in enumerate(names)}

    def locate(column: int, row: int) -> str:
        return f"line {lines[row]}, column {names[column]}"

    numeric = [[] if isinstance(cells[0], LabelCell) else cells for cells in columns.values()]
    mark = decimal or decimal_mark(numeric, grid.commas, locate)
    outputs = [names[j] for j in layout.outputs if j < len(names) and any(map(is_number, columns[names[j]]))]
    return Table(path, columns, lines, mark, grid.notes, outputs, dict(zip(names, layout.units, strict=False)))


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
