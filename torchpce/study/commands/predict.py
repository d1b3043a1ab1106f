"""``torchpce predict``: the outputs of a saved model at new points."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from torchpce.study.commands.shared import add_out_flag, add_table_flags, print_notes, read_table_with_flags

if TYPE_CHECKING:
    import pandas

    from torchpce.core.arrays import FloatArray
    from torchpce.study.answers.answers import Model

HELP = "predict the outputs at new points with a saved model"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="file written by analyze --save")
    parser.add_argument("points", metavar="POINTS", help="table with a column for each input")
    add_out_flag(parser)
    add_table_flags(parser)


def run(options: Namespace) -> None:
    """Write each point with the predicted outputs and their standard deviations."""
    from torchpce.estimators import load
    from torchpce.study.tables.writing import write_table
    from torchpce.study.targets import NEW_FILE, check_targets

    check_targets([(options.out, NEW_FILE)])
    model = load(options.model)
    table = read_table_with_flags(options.points, model.inputs_, options)
    X = table.points(model.inputs_)
    print_notes(table)
    with table.naming_lines():
        predicted = _predicted_columns(model, X)
    given = {name: X[name].to_numpy() for name in X.columns if name not in predicted}
    write_table(given | predicted, options.out)


def _predicted_columns(model: Model, X: pandas.DataFrame) -> dict[str, FloatArray]:
    """``(n,)`` columns by name: each output, in two parts if it is complex, and then its standard deviation."""
    import numpy as np

    from torchpce.core.arrays import to_numpy

    mean, std = model.predict(X, return_std=True)
    means = to_numpy(mean).reshape(len(X), -1)
    stds = to_numpy(std).reshape(len(X), -1)
    columns = {}
    for j, name in enumerate(model.output_names_):
        if np.iscomplexobj(means):
            columns[f"{name}_real"] = means[:, j].real
            columns[f"{name}_imag"] = means[:, j].imag
        else:
            columns[name] = means[:, j]
        columns[f"{name}_std"] = stds[:, j]
    return columns
