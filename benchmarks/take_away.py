"""Categorical inputs on real runs, statistics under other distributions, and exported files."""

import json
import runpy
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas

import torchpce as tp
from benchmarks.common import geometric_mean, header, row, split
from benchmarks.measure import timed
from benchmarks.real_runs import table_names, table_split

_BIKE_RUNS = 160
_BIKE_OUTPUTS = (0, 1, 5, 8)


def categories(options: Namespace) -> None:
    """AutoPCE's error on bike_frame with its three categorical columns, with them as integers, and without them."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    folder = options.data / "tables" / "bike_frame"
    about = json.loads((folder / "about.json").read_text())
    table = pandas.read_csv(folder / "runs.csv")
    labelled = about["categorical"]
    coded = table.assign(**{name: pandas.factorize(table[name], sort=True)[0] for name in labelled})
    numeric = {
        name: tp.Uniform(table[name].min(), table[name].max()) for name in about["inputs"] if name not in labelled
    }
    forms = [
        (table, {name: tp.Categorical(sorted(set(table[name]))) for name in labelled}),
        (coded, {name: tp.Discrete(sorted(set(coded[name]))) for name in labelled}),
        (coded, {}),
    ]
    header("Output", "Categorical", "Integer codes", "Left out")
    results = []
    for output in (about["outputs"][j] for j in _BIKE_OUTPUTS):
        errors = np.zeros((options.repeats, len(forms)))
        for seed, k in np.ndindex(errors.shape):
            frame, marginals = forms[k]
            shuffled = frame.sample(frac=1, random_state=seed)
            runs, others = shuffled[:_BIKE_RUNS], shuffled[_BIKE_RUNS:]
            model = tp.AutoPCE(tp.Inputs(marginals | numeric)).fit(runs, runs[output])
            errors[seed, k] = model.validation_error(others, others[output])
        results.append(list(map(geometric_mean, errors.T)))
        row(output, *results[-1])
    row("Geometric mean", *map(geometric_mean, zip(*results, strict=True)))


def what_if(options: Namespace) -> None:
    """The truss, with the standard deviations of E1 and A1 halved. The exact value is from 2^20 points of the model."""
    truss = tp.problems.truss()
    halved = {name: tp.LogNormal(mean=truss.inputs[name].mean, std=truss.inputs[name].std / 2) for name in ("E1", "A1")}
    header("Runs", "Error of the standard deviation", "Fit (s)", "under and moments (s)")
    for n in (10, 60, 200):
        case = split("truss", n, 0)
        model, fitting = timed(tp.AutoPCE(truss.inputs).fit, case.X, case.y)
        other = model.under(halved)
        moments, asking = timed(other.moments)
        if n > 10:  # The first only loads the code.
            exact = truss(other.inputs_.sample(2**20, "sobol", random_state=0).numpy()).std()
            row(n, float(abs(moments.std.value / exact - 1)), fitting, asking)


def exports(options: Namespace) -> None:
    """The default fit of each table's first output, exported for NumPy. Errors are root mean squares on other runs."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    header("Table", "Model's miss", "Stated difference", "Difference on the runs / miss", "File (MB)", "Seconds")
    ratios = []
    for name in table_names(options.data):
        case = table_split(options.data, name, 0, 0)
        model = tp.AutoPCE(case.inputs).fit(case.X, case.y)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.py"
            exported, seconds = timed(model.export, path)
            values = runpy.run_path(str(path))["predict"](case.X_test)
            size = path.stat().st_size / 1e6
        predicted = model.predict(case.X_test)
        miss = case.error(predicted) ** 0.5
        ratios.append(float(np.sqrt(np.mean((values - predicted) ** 2)) / (miss * predicted.std())))
        row(name, miss, float(exported.difference[0]), ratios[-1], size, seconds)
    row("Median, and largest", "", "", f"{np.median(ratios):.2g}, {max(ratios):.2g}", "", "")
