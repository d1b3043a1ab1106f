"""``torchpce analyze``: fit a table of runs and print its statistics."""

from __future__ import annotations

import dataclasses
import json
import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpce.study.commands.shared import (
    add_missing_flag,
    add_report_flag,
    add_seed_flag,
    add_table_flags,
    has_all_outputs,
    print_notes,
    read_table_with_flags,
    without_codes,
)

if TYPE_CHECKING:
    from torchpce.core.estimate import Estimate
    from torchpce.study.plots import Model

HELP = "give each output's mean, spread and Sobol' indices from a table of runs"

#: Each ``--method`` and the estimator behind it.
METHODS = {
    "auto": "AutoPCE",
    "pce-gpr": "PCEGPR",
    "sparse": "SparsePCE",
    "pc-kriging": "PCKriging",
    "stochastic": "StochasticPCE",
}


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("runs", metavar="RUNS", help="table with one row for each run and named columns")
    parser.add_argument("--inputs", metavar="FILE", help="TOML file of the inputs' distributions (default: infer them)")
    parser.add_argument(
        "--output", metavar="NAME", nargs="+", action="extend", help="columns to analyse (default: all but the inputs)"
    )
    parser.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    parser.add_argument("--level", type=float, default=0.95, help="probability of the intervals (default: 0.95)")
    parser.add_argument("--drop-failed", action="store_true", help="leave out runs whose outputs are missing")
    add_missing_flag(parser)
    parser.add_argument("--save", metavar="FILE", help="write the fitted model, for torchpce predict")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of tables")
    add_report_flag(parser)
    add_table_flags(parser)
    add_seed_flag(parser)


def run(options: Namespace) -> None:
    """Fit the runs, write the files that were asked for, and print the statistics."""
    from torchpce import estimators
    from torchpce.core.errors import check_level
    from torchpce.inputs import Inputs
    from torchpce.study.tables.writing import check_targets

    level = check_level(options.level)
    inputs = Inputs.from_file(options.inputs) if options.inputs else None
    check_targets(targets=[options.report, options.save], sources=[options.runs, options.inputs])
    table = read_table_with_flags(options.runs, inputs, options)
    X, y = table.split(inputs, options.output)
    y = without_codes(y, options)
    print_notes(table)

    estimator = getattr(estimators, METHODS[options.method])
    model: Model = estimator(
        inputs, drop_failed=options.drop_failed or bool(options.missing), random_state=options.seed
    )
    with table.naming_lines():
        model.fit(X, y.iloc[:, 0] if y.shape[1] == 1 else y, table.weights)
        model.cv_error()  # The model keeps the result, for its file and its summary.
        _give_results(model, options, table.notes, int(has_all_outputs(y).sum()), level)


def _give_results(model: Model, options: Namespace, notes: list[str], used_runs: int, level: float) -> None:
    if options.save:
        model.save(options.save)
    if options.report:
        from torchpce.study.report import write_report

        write_report(model, options.report, title=Path(options.runs).name, notes=notes, level=level)
    if options.json:
        print(json.dumps(_results_as_json(model, used_runs, level), indent=2, allow_nan=False))
    else:
        print(model.summary(level))


def _results_as_json(model: Model, used_runs: int, level: float) -> dict[str, object]:
    from torchpce.core.arrays import to_numpy

    moments = model.moments(level)
    sobol = model.sobol(level)
    errors = to_numpy(model.cv_error()).reshape(-1)
    input_names = model.inputs_.names
    verdict = model.verdict()
    outputs = {}
    for j, output_name in enumerate(model.output_names_):
        outputs[output_name] = {
            "grade": verdict.grades[output_name],
            "cv_error": _number_as_json(errors[j]),
            "mean": _entry_as_json(moments.mean, 0, j),
            "std": _entry_as_json(moments.std, 0, j),
            "sobol_first": {name: _entry_as_json(sobol.first, i, j) for i, name in enumerate(input_names)},
            "sobol_total": {name: _entry_as_json(sobol.total, i, j) for i, name in enumerate(input_names)},
        }
    return {
        "verdict": {"grade": verdict.grade, "findings": [dataclasses.asdict(each) for each in verdict.findings]},
        "method": _method_name(model),
        "n_runs": used_runs,
        "inputs": input_names,
        "outputs": outputs,
    }


def _method_name(model: Model) -> str:
    """The ``--method`` that gives this model; for ``auto``, the one that it chose, unless it blends."""
    chosen = getattr(model, "best_", model)
    method_of = {estimator: method for method, estimator in METHODS.items()}
    return method_of.get(type(chosen).__name__, "auto")


def _entry_as_json(estimate: Estimate, row: int, output: int) -> dict[str, float | None]:
    from torchpce.core.estimate import FIELDS

    entry = {}
    for field in FIELDS:
        grid = estimate.grid(field)
        entry[field] = None if grid is None else _number_as_json(grid[row, output])
    return entry


def _number_as_json(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
