"""The flags that several commands take, and the reading of a table that they steer."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas
    from numpy import bool_
    from numpy.typing import NDArray

    from torchpce.inputs import Inputs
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
    parser.add_argument("--sheet", help="the workbook's sheet, where that is ambiguous")


def add_missing_flag(parser: ArgumentParser) -> None:
    """``--missing``, for a command that fits the outputs of a table."""
    help_text = "an output value that marks a failed run, such as -999; failed runs are then left out"
    parser.add_argument("--missing", metavar="VALUE", type=float, action="append", default=[], help=help_text)


def without_codes(y: pandas.DataFrame, options: Namespace) -> pandas.DataFrame:
    """The outputs, with NaN for each value of ``--missing``."""
    return y.mask(y.isin(options.missing))


def read_table_with_flags(path: str, inputs: Inputs | None, options: Namespace) -> Table:
    """The table in a file, read as ``--decimal`` and ``--sheet`` say."""
    from torchpce.study.tables import read_table

    return read_table(path, inputs, decimal=options.decimal, sheet=options.sheet)


def print_notes(table: Table) -> None:
    """Say what was skipped or assumed. Choosing the columns adds notes, so call this afterwards."""
    for note in table.notes:
        print(f"torchpce: note: {note}", file=sys.stderr)


def has_all_outputs(y: pandas.DataFrame) -> NDArray[bool_]:
    """``(n,)`` mask of the runs whose outputs are all finite."""
    import numpy as np

    return np.all(np.isfinite(y.to_numpy()), axis=1)
