"""``torchpce calibrate``: the inputs that explain measurements, through a saved model."""

from __future__ import annotations

import json
import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from torchpce.study.commands.questions import numbers_by_output
from torchpce.study.commands.shared import (
    add_level_flag,
    add_missing_flag,
    add_seed_flag,
    add_table_flags,
    fitted_outputs,
    print_notes,
    read_table_with_flags,
)

if TYPE_CHECKING:
    from torchpce.fitting.calibration import InputPosterior
    from torchpce.inputs import Inputs
    from torchpce.study.answers.answers import Model
    from torchpce.study.tables import Table

HELP = "find the inputs that explain measurements, with a saved model"

_WITH_UNIT = re.compile(r"((?:.*=)?\s*[\d.]+(?:[eE][+-]?\d+)?+)\s*([^\d\s.=,][^=]*)")


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="file written by analyze --save")
    table_help = "table with a row for each experiment: the outputs that were measured, and any inputs that were set"
    parser.add_argument("measurements", metavar="MEASUREMENTS", help=table_help)
    noise_help = (
        "a measurement's standard deviation, such as 0.1 or 0.1mm; NAME=S gives one output's, and may be repeated"
    )
    parser.add_argument("--noise", metavar="S", required=True, action="append", help=noise_help)
    parser.add_argument("--draws", type=int, default=500, help="draws in each of two chains (default: 500)")
    parser.add_argument("-o", "--out", metavar="FILE", help="CSV file for the draws of the inputs")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    add_level_flag(parser)
    add_missing_flag(parser)
    add_table_flags(parser)
    add_seed_flag(parser)


def run(options: Namespace) -> None:
    """Print each unknown input's distribution after the measurements, beside the one before."""
    from torchpce.core.arrays import to_numpy
    from torchpce.estimators import load
    from torchpce.estimators.surrogate import Surrogate
    from torchpce.study.answers.as_json import by_name
    from torchpce.study.tables.writing import write_table
    from torchpce.study.targets import NEW_FILE, check_targets

    check_targets([(options.out, NEW_FILE)])
    model = load(options.model)
    if not isinstance(model, Surrogate):
        raise ValueError("Calibration needs the model of a deterministic simulator, so not --method stochastic.")
    inputs = model.inputs_
    table = read_table_with_flags(options.measurements, inputs, options, output_names=model.output_names_)
    columns = _columns_by_name(table, inputs, model.output_names_)
    if strangers := table.data_columns(besides=list(columns.values())):
        raise ValueError(_complaint(table.path, strangers[0], [*model.output_names_, *inputs.names]))
    measured = [name for name in model.output_names_ if name in columns]
    if not measured:
        table.require(model.output_names_[0])
    known = {name: table.input_values(columns[name], inputs, name) for name in inputs.names if name in columns}
    measurements = table.results_as(fitted_outputs(model)[measured], model.units_)
    noise = _noise(options.noise, model, measured, table.notes)
    print_notes(table)

    with table.naming_lines():
        posterior = model.calibrate(
            measurements,
            noise,
            known=known or None,
            draws=options.draws,
            level=options.level,
            random_state=options.seed,
        )
    if options.out:
        write_table(dict(zip(posterior.inputs.names or (), to_numpy(posterior.draws).T, strict=True)), options.out)
    if options.json:
        print(json.dumps({"inputs": by_name(posterior.inputs, 0), "diagnostics": posterior.diagnostics}, indent=2))
    else:
        print(_as_text(posterior, inputs))


def _columns_by_name(table: Table, inputs: Inputs, output_names: list[str]) -> dict[str, str]:
    """The column of each input and output that has one. Of two names that differ in case, the same one gets it."""
    from torchpce.core.units import name_and_unit

    found = table.columns_of(inputs) | {name: column for name in output_names if (column := table.find(name))}
    exact = {name: column for name, column in found.items() if name_and_unit(name)[0] == name_and_unit(column)[0]}
    return {name: column for name, column in found.items() if name in exact or column not in exact.values()}


def _complaint(path: str, column: str, names: list[str]) -> str:
    from torchpce.core.errors import listing, suggest

    hint = suggest(column, names)
    return f"{path}: the column {column} is neither an output nor an input; the model has {listing(names)}.{hint}"


def _noise(texts: list[str], model: Model, measured: list[str], notes: list[str]) -> list[float]:
    """One for each output, in the model's unit. That of an output that was not measured is never used."""
    from torchpce.core.errors import check_number, listing
    from torchpce.study.tables.conversion import converted_difference

    given: dict[str | None, tuple[float, str]] = {}
    for text in texts:
        with_unit = _WITH_UNIT.fullmatch(text)
        number, unit = with_unit.groups() if with_unit else (text, "")
        given |= {name: (size, unit) for name, size in numbers_by_output("--noise", number, model.output_names_)}
    lacking = [name for name in measured if name not in given and None not in given]
    if lacking:
        raise ValueError(f"--noise is missing for {listing(lacking)}.")
    sizes = dict.fromkeys(model.output_names_, 1.0)
    taken = []
    for name in measured:
        size, unit = given.get(name) or given[None]
        wanted = model.units_.get(name, "")
        sizes[name] = check_number("--noise", size, least=0)
        if unit and not wanted:
            raise ValueError(f"--noise is in {unit}, but the model has no unit for {name}. Give a plain number.")
        try:
            sizes[name] = converted_difference(size, unit, wanted) if unit else size
        except ValueError as error:
            raise ValueError(f"--noise for {name} {error}.") from None
        taken += [f"{sizes[name]:.6g} {wanted} for {name}"] * bool(wanted)
    if taken:
        notes.append(f"Took --noise as {listing(taken)}, in the model's units. A unit may follow the number.")
    return list(sizes.values())


def _as_text(posterior: InputPosterior, inputs: Inputs) -> str:
    from torchpce.core.estimate import interval_heading
    from torchpce.core.text import format_table
    from torchpce.study.answers.answers import Entry

    estimate = posterior.inputs
    rows = []
    for i, name in enumerate(estimate.names or ()):
        entry = Entry.of(estimate, i, 0)
        before = inputs[name]
        label = f"{name} ({inputs.units[name]})" if name in inputs.units else name
        rows.append([label, *entry.cells(), f"{entry.std:.2g}", f"{before.mean:.4g}", f"{before.std:.2g}"])
    header = ["input", "mean", interval_heading(estimate.level), "std", "mean before", "std before"]
    diagnostics = posterior.diagnostics
    return (
        f"{format_table(header, rows)}\n\n"
        "Where the standard deviation has hardly shrunk, the measurements say little about that input.\n"
        f"{diagnostics['effective_draws']:.0f} effective draws; r_hat {diagnostics['r_hat']:.2f}"
    )
