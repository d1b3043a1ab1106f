"""The table of ``run --design``: its points, and its other columns, which the table of runs keeps."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import about, listing
from torchpce.inputs import Categorical, Discrete, Inputs, Marginal
from torchpce.inputs.domain import check_finite, check_points
from torchpce.study.commands.shared import print_notes, read_table_with_flags
from torchpce.study.simulators.simulator_file import read_simulator_file
from torchpce.study.tables import Table
from torchpce.study.tables.column_kinds import UNNAMED, says_how_runs_went
from torchpce.study.tables.table import WEIGHTS


class GivenDesign(NamedTuple):
    """The first ``-n`` points of a table.

    Attributes:
        inputs: The declared ones, and then each other column that a template asks for, such as a level of fidelity.
        points: ``(n, d)`` their values.
        carried: The remaining columns, whole.
    """

    inputs: Inputs
    points: FloatArray
    carried: dict[str, list[Any]]


def given_design(inputs: Inputs, options: Namespace) -> GivenDesign:
    """Return the checked design."""
    table = read_table_with_flags(options.design, inputs, options, holds="inputs")
    file = about(options.simulator, read_simulator_file, options.simulator)
    taken = {*table.columns_of(inputs).values(), *(table.find(output.name) for output in file.outputs)}
    others = [name for name in table.columns if name not in taken and not name.startswith(UNNAMED)]
    carried = {name: _entries(table, name) for name in others if not says_how_runs_went(table, name)}
    asked = [name for name in file.placeholders([*inputs.names, *carried]) if name in carried]
    if asked:
        settings = {name: about(f"{table.path}, column {name}", _setting, carried.pop(name)) for name in asked}
        inputs = inputs.extended(settings)
    if unseen := [name for name in carried if name != WEIGHTS]:
        table.notes.append(f"The column {listing(unseen)} goes to the table of runs. No template asks for it.")

    points = inputs.columns(table.points(inputs))[: options.n]
    print_notes(table)
    if options.n is not None and options.n > len(points):
        raise ValueError(f"-n is {options.n}, but {options.design} has only {len(points)} points.")
    with table.naming_lines():
        check_finite(points, inputs.names)
        check_points(points, inputs.names, inputs.marginals)
    return GivenDesign(inputs, points.numpy(), carried)


def _entries(table: Table, name: str) -> list[Any]:
    """A column's numbers, whole where they all are, or else its text."""
    try:
        values = table.numbers(name)
    except ValueError:
        return table.texts(name)
    are_whole = np.isfinite(values).all() and (values == values.round()).all()
    return [int(value) if are_whole else value for value in values.tolist()]


def _setting(entries: list[Any]) -> Marginal:
    distinct = sorted(set(entries))
    return Categorical(distinct) if isinstance(distinct[0], str) else Discrete(distinct)
