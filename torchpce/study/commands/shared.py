"""The flags that several commands take, and the reading of a table that they steer."""

from __future__ import annotations

import shlex
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas
    from numpy import bool_
    from numpy.typing import NDArray

    from torchpce.inputs import Inputs
    from torchpce.study.answers.answers import Model
    from torchpce.study.tables import Table


def add_out_flag(parser: ArgumentParser) -> None:
    """``-o``, for a command that writes a table."""
    parser.add_argument("-o", "--out", metavar="FILE", help="CSV file to write (default: standard output)")


def add_report_flag(parser: ArgumentParser) -> None:
    """``--report``, for a command that fits a model."""
    parser.add_argument("--report", metavar="FILE", help="write a self-contained HTML report")


def add_seed_flag(parser: ArgumentParser) -> None:
    """``--seed``, for a command that draws random numbers."""
    parser.add_argument("--seed", type=int, default=0, help="seeds every random choice (default: 0)")


def add_table_flags(parser: ArgumentParser) -> None:
    """The flags that ``read_table_with_flags`` needs."""
    parser.add_argument("--decimal", choices=(".", ","), help="the table's decimal mark, where that is ambiguous")
    parser.add_argument("--sheet", help="the workbook's sheet or the group of arrays, where that is ambiguous")


def add_missing_flag(parser: ArgumentParser) -> None:
    """``--missing``, for a command that fits the outputs of a table."""
    help_text = "an output value or word that marks a failed run, such as -999; failed runs are then left out"
    parser.add_argument("--missing", metavar="VALUE", action="append", default=[], help=help_text)


def add_level_flag(parser: ArgumentParser) -> None:
    """``--level``, for a command that gives intervals."""
    parser.add_argument("--level", type=float, default=0.95, help="probability of the intervals (default: 0.95)")


def add_fidelity_flag(parser: ArgumentParser) -> None:
    """``--fidelity``, for a command that reads a table of runs."""
    help_text = "the column with each run's level, if some are from a cheaper simulator; a higher number is truer"
    parser.add_argument("--fidelity", metavar="COLUMN", help=help_text)


def add_column_flags(parser: ArgumentParser) -> None:
    """The flags that choose the inputs and the outputs among a table's columns."""
    helps = {
        "--output": "the outputs' columns: names, ranges such as a:f, or patterns such as 'T_*'",
        "--input-columns": "the inputs' columns, in the same forms as --output; all others are outputs",
        "--ignore": "columns that are neither inputs nor outputs",
    }
    for flag, help_text in helps.items():
        parser.add_argument(flag, metavar="NAME", nargs="+", action="extend", help=help_text)
    parser.add_argument("--outputs-from", metavar="FILE", help="a second table, which holds the outputs")


def refuse_flags(options: Namespace, flags: Sequence[str], condition: str) -> None:
    """Refuse these flags, if any was given. They apply only under a condition."""
    for flag in flags:
        value = getattr(options, flag)
        if value is not None and value is not False and value != []:
            raise ValueError(f"--{flag.replace('_', '-')} applies only {condition}.")


def read_table_with_flags(path: str, inputs: Inputs | None, options: Namespace, **known: Any) -> Table:
    """The table in a file, read as ``--decimal``, ``--sheet`` and ``--missing`` say."""
    from torchpce.study.tables import read_table

    table = read_table(path, inputs, decimal=options.decimal, sheet=options.sheet, **known)
    table.missing = getattr(options, "missing", ())
    return table


def print_note(note: str) -> None:
    """Say something beside the result."""
    print(f"torchpce: note: {note}", file=sys.stderr)


def print_notes(table: Table) -> None:
    """Say what was skipped or assumed. Choosing the columns adds notes, so call this afterwards."""
    for note in table.notes:
        print_note(note)


def shell_command(*arguments: str) -> str:
    """One of our commands, indented and quoted to be pasted."""
    return f"  torchpce {shlex.join(arguments)}"


def fitted_outputs(model: Model) -> pandas.DataFrame:
    """The outputs of a model's runs, by name. Of complex ones it has the real parts."""
    import pandas

    from torchpce.core.arrays import to_numpy

    y = to_numpy(model.runs_[1]).real
    return pandas.DataFrame(y.reshape(len(y), -1), columns=model.output_names_)


def has_all_outputs(y: pandas.DataFrame) -> NDArray[bool_]:
    """``(n,)`` mask of the runs whose outputs are all finite."""
    import numpy as np

    return np.all(np.isfinite(y.to_numpy()), axis=1)
