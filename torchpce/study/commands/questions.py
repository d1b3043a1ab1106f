"""The flags of ``analyze`` that ask a question of the model."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchpce.study.commands.shared import add_level_flag, has_all_outputs, print_note, read_table_with_flags

if TYPE_CHECKING:
    import pandas

    from torchpce.inputs import Inputs
    from torchpce.study.answers.answers import Questions
    from torchpce.study.tables import Table
    from torchpce.study.tables.contents import Column


def add_question_flags(parser: ArgumentParser) -> None:
    """The flags that ``questions_from_flags`` and ``validation_runs`` need."""
    for side in ("above", "below"):
        help_text = f"the chance that an output is {side} T; NAME=T asks it of one output; may be repeated"
        parser.add_argument(f"--{side}", metavar="T", action="append", default=[], help=help_text)
    quantile_help = "the value that an output stays below with probability P; may be repeated"
    parser.add_argument("--quantile", metavar="P", type=float, action="append", default=[], help=quantile_help)
    parser.add_argument("--pairs", action="store_true", help="the interactions of pairs of inputs")
    parser.add_argument("--shapley", action="store_true", help="Shapley effects, which suit correlated inputs")
    parser.add_argument("--validate", metavar="FILE", help="score the model on this table of separate runs")
    add_level_flag(parser)


def questions_from_flags(options: Namespace, output_names: list[str]) -> Questions:
    """The checked questions."""
    from torchpce.study.answers.answers import Limit, Questions

    limits = [
        Limit(threshold, side, name)
        for side in ("above", "below")
        for text in getattr(options, side)
        for name, threshold in numbers_by_output(f"--{side}", text, output_names)
    ]
    questions = Questions(limits, options.quantile, options.pairs, options.shapley, options.level)
    questions.check(output_names)
    return questions


def numbers_by_output(flag: str, text: str, output_names: list[str]) -> list[tuple[str | None, float]]:
    """``NAME=NUMBER`` for each output that the name selects, or a plain number with ``None`` for all."""
    pattern, _, number = text.rpartition("=")
    try:
        value = float(number)
    except ValueError:
        raise ValueError(f"{flag} takes a number such as 0.5, or NAME=0.5; got {text!r}.") from None
    if not pattern:
        return [(None, value)]
    return [(name, value) for name in select_outputs([pattern], output_names)]


def select_outputs(patterns: Sequence[str], output_names: list[str]) -> list[str]:
    """Outputs by the same names, ranges and patterns as a table's columns."""
    from torchpce.study.tables.columns import Columns

    return Columns("The list of outputs", {name: [] for name in output_names}, None).select(patterns)


def validation_runs(
    options: Namespace,
    inputs: Inputs | pandas.DataFrame,
    outputs: pandas.DataFrame,
    units: Mapping[str, str],
    levels: Sequence[float] = (),
) -> tuple[pandas.DataFrame, pandas.DataFrame] | None:
    """The finished runs of ``--validate`` at the highest of any ``levels`` of fidelity, in the model's units.

    ``outputs`` are those that are fitted. So are ``inputs``, if their distributions are still to be inferred.
    """
    import pandas

    if not options.validate:
        return None
    if isinstance(inputs, pandas.DataFrame):
        table = read_table_with_flags(options.validate, None, options, output_names=[*inputs, *outputs])
        X = pandas.DataFrame({name: _like_fitted(table, inputs[name], units.get(name, "")) for name in inputs.columns})
    else:
        table = read_table_with_flags(options.validate, inputs, options)
        X = table.points(inputs)
    y = table.results_as(outputs, units)
    is_finished = has_all_outputs(y)
    if not is_finished.all():
        table.notes.append(f"Left out {(~is_finished).sum()} runs without outputs.")
    if len(levels) and (column := _level_column(table, options.fidelity, levels, [*X, *y])):
        is_finished &= table.numbers(column) == max(levels)
        if not is_finished.any():
            raise ValueError(f"{table.path} has no finished run with {column} at {max(levels):g}, the highest level.")
        table.notes.append(f"Only the {is_finished.sum()} runs with {column} at {max(levels):g} are scored.")
    for note in table.notes:
        print_note(f"{table.path}: {note}")
    return X[is_finished], y[is_finished]


def _level_column(table: Table, name: str | None, levels: Sequence[float], taken: list[Any]) -> str | None:
    """The column of ``--fidelity`` or, for a saved model, the one other column that holds only its levels."""
    from torchpce.core.errors import listing
    from torchpce.study.tables.cells import is_number
    from torchpce.study.tables.table import WEIGHTS

    if name:
        return table.find(name)
    used = {WEIGHTS, *map(table.find, taken)}
    others = {column: cells for column, cells in table.columns.items() if column not in used}
    numeric = [column for column, cells in others.items() if not isinstance(cells, list) or all(map(is_number, cells))]
    found = [column for column in numeric if set(table.numbers(column)) <= set(levels)]
    if len(found) > 1:
        raise ValueError(f"{table.path}: any of {listing(found)} may hold the levels. Name one with --fidelity.")
    return found[0] if found else None


def _like_fitted(table: Table, fitted: pandas.Series, unit: str) -> Column:
    """The labels or the numbers of an input that had these values in the fit."""
    column = table.require(str(fitted.name))
    if fitted.dtype.kind != "f":
        return table.texts(column)
    return table.numbers_in(column, unit, (fitted.min(), fitted.max()))
