"""The flags of ``analyze`` that ask a question of the model."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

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


def questions_from_flags(options: Namespace, output_names: list[str], chosen: Sequence[str] | None = None) -> Questions:
    """The checked questions, about the ``chosen`` outputs or all."""
    from torchpce.study.answers.answers import Limit, Questions

    limits = [
        Limit(threshold, side, name)
        for side in ("above", "below")
        for text in getattr(options, side)
        for name, threshold in numbers_by_output(f"--{side}", text, output_names)
    ]
    outputs = select_outputs(chosen or (), output_names)
    questions = Questions(limits, options.quantile, options.pairs, options.shapley, options.level, outputs)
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
    options: Namespace, inputs: Inputs | list[str], output_names: list[str], units: Mapping[str, str]
) -> tuple[pandas.DataFrame, pandas.DataFrame] | None:
    """The finished runs of ``--validate``, in the model's units. Inputs that are still to be inferred come as names."""
    import pandas

    if not options.validate:
        return None
    table = read_table_with_flags(options.validate, None if isinstance(inputs, list) else inputs, options)
    if isinstance(inputs, list):
        X = pandas.DataFrame({name: _like_fitted(table, table.require(name), units.get(name, "")) for name in inputs})
    else:
        X = table.points(inputs)
    y = table.results_as(output_names, units)
    is_finished = has_all_outputs(y)
    if not is_finished.all():
        table.notes.append(f"Left out {(~is_finished).sum()} runs without outputs.")
    if options.fidelity and (column := table.find(options.fidelity)):
        levels = table.numbers(column)
        is_finished &= levels == levels.max()
    for note in table.notes:
        print_note(f"{table.path}: {note}")
    return X[is_finished], y[is_finished]


def _like_fitted(table: Table, column: str, unit: str) -> Column:
    """Words are the labels of a categorical input."""
    from torchpce.study.tables.cells import is_quantity

    cells = table.columns[column]
    return cells if isinstance(cells, list) and not any(map(is_quantity, cells)) else table.numbers_in(column, unit)
