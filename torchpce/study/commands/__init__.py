"""What each command of the command line does."""

import json
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from torchpce import estimators, problems
from torchpce.core.arrays import to_numpy
from torchpce.core.errors import check_count, check_level
from torchpce.core.estimate import FIELDS, Estimate
from torchpce.core.text import format_table
from torchpce.designs import make_design
from torchpce.estimators import load
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.estimators.surrogate import Surrogate
from torchpce.inputs import Inputs
from torchpce.study.cli import METHODS
from torchpce.study.report import write_report
from torchpce.study.tables.table import WEIGHTS, Table, read_table
from torchpce.study.tables.writing import check_targets, refuse_to_replace, write_table


def analyze(options: Namespace) -> None:
    """Fit a table of runs and print its statistics."""
    level, inputs = check_level(options.level), Inputs.from_file(options.inputs) if options.inputs else None
    check_targets([options.report, options.save], [options.runs, options.inputs])
    table = _read(options.runs, inputs, options)
    X, y = table.split(inputs, options.output)
    _tell(table)
    estimator = getattr(estimators, METHODS[options.method])
    model = estimator(inputs, drop_failed=options.drop_failed, random_state=options.seed)
    with table.naming_lines():
        model.fit(X, y.squeeze(axis=1), table.weights)
    model.cv_error()
    if options.save:
        model.save(options.save)
    if options.report:
        write_report(model, options.report, title=Path(options.runs).name, notes=table.notes, level=level)
    if options.json:
        used = int(np.isfinite(y.to_numpy()).all(axis=1).sum())
        print(json.dumps(_as_json(model, used, level), indent=2, allow_nan=False))
    else:
        print(model.summary(level))


def predict(options: Namespace) -> None:
    """Write each point with the predicted outputs and their standard deviations."""
    refuse_to_replace(options.out)
    model = load(options.model)
    table = _read(options.points, model.inputs_, options)
    X, columns = table.points(model.inputs_), dict[str, np.ndarray]()
    _tell(table)
    with table.naming_lines():
        mean, std = (to_numpy(each).reshape(len(X), -1) for each in model.predict(X, return_std=True))
    for j, name in enumerate(model.output_names_):
        parts = {f"{name}_real": mean[:, j].real, f"{name}_imag": mean[:, j].imag}
        columns |= (parts if np.iscomplexobj(mean) else {name: mean[:, j]}) | {f"{name}_std": std[:, j]}
    write_table({name: X[name].to_numpy() for name in X if name not in columns} | columns, options.out)


def _read(path: str, inputs: Inputs | None, options: Namespace) -> Table:
    return read_table(path, inputs, decimal=options.decimal, sheet=options.sheet)


def _tell(table: Table) -> None:
    for note in table.notes:
        print(f"torchpce: note: {note}", file=sys.stderr)


def design(options: Namespace) -> None:
    """Write a first design, or the next points."""
    inputs, n = Inputs.from_file(options.inputs), check_count("-n", options.n)
    misplaced = ("method", "degree") if options.runs else ("output", "threshold")
    if given := [name for name in misplaced if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0]} applies only {'without' if options.runs else 'with'} --runs.")
    refuse_to_replace(options.out)
    if options.runs:
        table = _read(options.runs, inputs, options)
        X, y = table.split(inputs, options.output)
        _tell(table)
        with table.naming_lines():
            model = estimators.PCEGPR(inputs, drop_failed=True, random_state=options.seed).fit(X, y)
        pending = X[~np.isfinite(y.to_numpy()).all(axis=1)]
        columns = dict(zip(inputs.names, model.propose(n, threshold=options.threshold, pending=pending).T, strict=True))
    else:
        made = make_design(inputs, n, options.method or "lhs", degree=options.degree, random_state=options.seed)
        columns = dict(zip(inputs.names, made.X.numpy().T, strict=True))
        columns |= {WEIGHTS: made.sample_weight.numpy()} if (made.sample_weight != 1).any() else {}
    write_table(columns, options.out)


def demo(options: Namespace) -> None:
    """Fit the truss, and print the estimates beside the exact values."""
    truss = problems.truss()
    check_targets([options.report], [])
    X = truss.inputs.sample(options.runs, random_state=options.seed).numpy()
    print(f"Midspan deflection of a 23-bar truss with 10 uncertain inputs, from {len(X)} runs\n", flush=True)
    model = estimators.PCEGPR(truss.inputs, random_state=options.seed).fit(
        X, pandas.Series(truss(X), name="deflection")
    )
    moments, sobol, exact = model.moments(), model.sobol(), truss.exact
    assert exact is not None
    rows = [[name, *getattr(moments, name).cells(0, 0), f"{getattr(exact, name):.6g}"] for name in ("mean", "std")]
    print(format_table(["metres", "estimate", "95% interval", "exact"], rows), end="\n\n")
    rows = [
        [name, *sobol.first.cells(i, 0), f"{exact.first[i]:.4f}", *sobol.total.cells(i, 0), f"{exact.total[i]:.4f}"]
        for i, name in enumerate(truss.inputs.names)
    ]
    print(format_table(["Sobol' index", "first", "95% interval", "exact", "total", "95% interval", "exact"], rows))
    fresh = truss.inputs.sample(10_000, "mc", random_state=options.seed + 1).numpy()
    print(f"\nMean squared error on 10,000 fresh runs: {1 - model.score(fresh, truss(fresh)):.1e} of the variance")
    if options.report:
        write_report(model, options.report, title="A 23-bar truss")
        print(f"The report is in {options.report}")


def _as_json(model: Surrogate | StochasticEstimator, runs: int, level: float) -> dict[str, Any]:
    moments, sobol, names = model.moments(level), model.sobol(level), model.inputs_.names

    def entry(estimate: Estimate, row: int, output: int) -> dict[str, float | None]:
        grids = {field: estimate.grid(field) for field in FIELDS}
        return {field: None if grid is None else _number(grid[row, output]) for field, grid in grids.items()}

    outputs = {
        name: {
            "cv_error": _number(error),
            "mean": entry(moments.mean, 0, j),
            "std": entry(moments.std, 0, j),
            "sobol_first": {key: entry(sobol.first, i, j) for i, key in enumerate(names)},
            "sobol_total": {key: entry(sobol.total, i, j) for i, key in enumerate(names)},
        }
        for j, (name, error) in enumerate(zip(model.output_names_, np.atleast_1d(model.cv_error()), strict=True))
    }
    method = next(
        key for key, name in METHODS.items() if key != "auto" and name == type(getattr(model, "best_", model)).__name__
    )
    return {"method": method, "n_runs": runs, "inputs": names, "outputs": outputs}


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
