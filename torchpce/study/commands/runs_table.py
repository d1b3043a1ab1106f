"""The runs in one table or two, with their columns chosen as the flags say."""

import shlex
from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pandas

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.inputs import Inputs
from torchpce.study.commands.shared import read_table_with_flags
from torchpce.study.tables import Table
from torchpce.study.tables.first_output import first_output
from torchpce.study.tables.joining import join_tables


@dataclass(frozen=True)
class RunsTable:
    """The inputs ``X`` and outputs ``y``, with the ``tables`` that they came from: the inputs' first."""

    X: pandas.DataFrame
    y: pandas.DataFrame
    tables: list[Table]

    @property
    def notes(self) -> list[str]:
        """What was skipped or assumed, with the file's name if there are two."""
        if len(self.tables) == 1:
            return self.tables[0].notes
        return [f"{table.path}: {note}" for table in self.tables for note in table.notes]

    @property
    def has_failed_runs(self) -> bool:
        """Whether a status marks some."""
        return any(table.has_failed_runs for table in self.tables)

    @property
    def input_units(self) -> dict[str, str]:
        """The units that the table states for the columns of ``X``."""
        return {name: self.tables[0].unit(name) for name in self.X.columns if name in self.tables[0].columns}

    @property
    def output_units(self) -> dict[str, str]:
        """The same for ``y``."""
        return {name: self.tables[-1].unit(name) for name in self.y.columns}


def read_tables(path: str, inputs: Inputs | None, options: Namespace) -> list[Table]:
    """The table at a path, and that of ``--outputs-from``, both without the columns of ``--ignore``."""
    ignored = options.ignore or ()
    if not options.outputs_from:
        return [read_table_with_flags(path, inputs, options).without(ignored)]
    design = read_table_with_flags(path, inputs, options, holds="inputs")
    results = read_table_with_flags(options.outputs_from, None, options, holds="outputs")
    of_results = [pattern for pattern in ignored if results.has(pattern)]
    of_design = [pattern for pattern in ignored if design.has(pattern) or pattern not in of_results]
    return [design.without(of_design), results.without(of_results)]


def split_tables(tables: list[Table], inputs: Inputs | None, options: Namespace) -> RunsTable:
    """The inputs and the outputs. With declared inputs, ``--input-columns`` gives their columns in order."""
    table = tables[0]
    if inputs is not None and options.input_columns:
        table = table.renamed(table.select(options.input_columns), inputs.names)
        tables = [table, *tables[1:]]
    if len(tables) > 1:
        return RunsTable(*join_tables(table, tables[1], inputs, options.output, options.input_columns), tables)
    return RunsTable(*table.split(inputs, options.output, options.input_columns), tables)


def take_levels(tables: list[Table], column: str | None) -> tuple[list[Table], FloatArray | None]:
    """The tables without the column of ``--fidelity``, and its ``(n,)`` levels, if there is one."""
    if column is None:
        return tables, None
    holder = next((table for table in tables if table.find(column)), tables[0])
    levels = holder.numbers(holder.require(column))
    return [table.without([column]) if table.find(column) else table for table in tables], levels


def suspected_outputs(runs: RunsTable) -> list[str]:
    """The last columns of ``X``, where they follow from those before them as outputs do."""
    values = np.column_stack([runs.X.to_numpy(dtype=float), runs.y.iloc[:, 0]])
    return list(runs.X.columns[first_output(values) :])


def doubt_about(suspects: list[str], runs: RunsTable) -> str:
    """A sentence on such columns, with the flag that makes them outputs."""
    kept = runs.X.columns[: -len(suspects)]
    return (
        f"{listing(suspects)} follow{'s' * (len(suspects) == 1)} from the columns before, as outputs do, but count as "
        f"inputs here. If they are outputs, add --input-columns {shlex.quote(f'{kept[0]}:{kept[-1]}')}."
    )
