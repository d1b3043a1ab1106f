"""The user's wait: from a table to the summary, beside the script that they would otherwise write."""

import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from sklearn.model_selection import KFold, cross_val_predict
from torch.utils._python_dispatch import TorchDispatchMode

import torchpce as tp
from benchmarks import plain_script
from benchmarks.common import Split, geometric_mean, header, row, split
from benchmarks.contenders import openturns_lars
from benchmarks.functions import PISTON, piston
from benchmarks.measure import isolated, megabytes, reset_peak, timed
from benchmarks.real_runs import table_names, table_split
from benchmarks.scaling import BASE, wave

#: The number of runs of each problem.
_FUNCTIONS = {"wing_weight": 100, "truss": 200, "morris": 200}
_TABLES = {"circuit_vco": 100, "goku_cosmology": 150, "cardiac_a": 150, "cardiac_b": 200}


def _cases(options: Namespace) -> dict[str, Split]:
    X = PISTON.sample(100, random_state=0).numpy()
    fresh = PISTON.sample(10_000, "mc", random_state=1).numpy()
    cases = {"piston": Split(PISTON, X, piston(X), fresh, piston(fresh))}
    cases |= {name: split(name, runs, 0) for name, runs in _FUNCTIONS.items()}
    if options.data is not None:
        cases |= {name: table_split(options.data, name, 0, 0, runs) for name, runs in _TABLES.items()}
    return cases


def _stages(case: Split) -> list[float]:
    """Seconds for the fit, the folds and the summary."""
    model, fitting = timed(tp.AutoPCE(case.inputs).fit, case.X, case.y)
    return [fitting, timed(model.cv_error)[1], timed(model.summary)[1]]


def _table(labels: list[str], cases: dict[str, Split], measure: Callable[[Split], list[float]]) -> None:
    """A row of measures for each case, after a small one that loads the code, and their geometric means."""
    measure(next(iter(cases.values())).miniature())
    header("Problem", "Runs", "Inputs", *labels)
    results = []
    for name, case in cases.items():
        results.append(measure(case))
        row(name, *case.X.shape, *results[-1])
    row("Geometric mean", "", "", *map(geometric_mean, zip(*results, strict=True)))


def study(options: Namespace) -> None:
    """Seconds for AutoPCE's fit, folds and summary, and for the plain script, with the code already loaded."""

    def measure(case: Split) -> list[float]:
        stages = _stages(case)
        theirs = timed(plain_script.study, case.X, case.y)[1]
        return [*stages, sum(stages), theirs, sum(stages) / theirs]

    _table(["Fit", "Folds", "Summary", "All", "Script", "Ours / script"], _cases(options), measure)


def cold_start(options: Namespace) -> None:
    """Seconds for the whole process: torchpce analyze on a CSV file, and the plain script on the same."""

    def measure(case: Split) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "runs.csv")
            pandas.DataFrame(case.X, columns=case.inputs.names).assign(y=case.y).to_csv(path, index=False)
            commands = (["-m", "torchpce", "analyze", path, "--output", "y"], [plain_script.__file__, path])
            run = partial(subprocess.run, check=True, capture_output=True)
            ours, theirs = (timed(run, [sys.executable, *command])[1] for command in commands)
        return [ours, theirs, ours / theirs]

    _table(["analyze", "Script", "Ours / script"], _cases(options), measure)


class _Operations(TorchDispatchMode):
    """Counts tensor operations, views included, and the numbers that are read back to the host one at a time."""

    count = 0
    reads = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        self.reads += "_local_scalar_dense" in function.name()
        return function(*args, **(kwargs or {}))


def operations(options: Namespace) -> None:
    """Tensor operations, and reads of a number back to the host, on 100 piston runs."""
    case = _cases(options)["piston"]
    model = tp.AutoPCE(case.inputs)
    tasks = {
        "SparsePCE's fit": partial(tp.SparsePCE(case.inputs).fit, case.X, case.y),
        "PCEGPR's fit": partial(tp.PCEGPR(case.inputs).fit, case.X, case.y),
        "AutoPCE's fit": partial(model.fit, case.X, case.y),
        "Its folds": model.cv_error,
        "Its summary": model.summary,
    }
    header("Task", "Operations", "Reads")
    for name, task in tasks.items():
        with _Operations() as counted:
            task()
        row(name, f"{counted.count:,}", f"{counted.reads:,}")


def sparse(options: Namespace) -> None:
    """The default SparsePCE, beside OpenTURNS' LARS on degrees 1, 2 and 4 with q = 0.5, and 3 and 4 in few inputs."""

    def measure(case: Split) -> list[float]:
        model, ours = timed(tp.SparsePCE(case.inputs).fit, case.X, case.y)
        bases = [(1, 1.0), (2, 1.0), (4, 0.5), *([(3, 1.0), (4, 1.0)] if len(case.inputs) <= 10 else [])]
        fits = [timed(openturns_lars(*basis), case) for basis in bases]
        theirs = sum(seconds for _, seconds in fits)
        least_error = min(case.error(predict(case.X_test)) for predict, _ in fits)
        return [ours, theirs, ours / theirs, least_error / case.error(model.predict(case.X_test))]

    _table(["Fit (s)", "OpenTURNS (s)", "Ours / theirs", "Their least error / ours"], _cases(options), measure)


def prediction(options: Namespace) -> None:
    """Seconds to predict 100,000 points."""

    def measure(case: Split) -> list[float]:
        points = case.inputs.sample(100_000, "mc", random_state=0).numpy()
        models = (tp.AutoPCE(case.inputs), tp.PCEGPR(case.inputs), plain_script.matern_pipeline(len(case.inputs)))
        with warnings.catch_warnings(action="ignore"):
            blend, ours, theirs = (timed(model.fit(case.X, case.y).predict, points)[1] for model in models)
        return [blend, ours, theirs, theirs / ours]

    _table(["AutoPCE", "PCEGPR", "scikit-learn", "Theirs / PCEGPR"], _cases(options), measure)


def growth(options: Namespace) -> None:
    """AutoPCE's seconds and peak memory on one smooth function, with ten times each size in turn."""

    def measure(case: Split) -> list[float]:
        held = reset_peak()
        return [*_stages(case), megabytes() - held]

    _stages(wave(**BASE).miniature())
    header("Runs", "Inputs", "Outputs", "Fit", "Folds", "Summary", "Memory (MB)")
    for grown in (None, "runs", "inputs", "outputs"):
        sizes = BASE | ({grown: 10 * BASE[grown]} if grown else {})
        row(sizes["runs"], sizes["inputs"], sizes["outputs"], *isolated(partial(measure, wave(**sizes)), 1800))


def optimism(options: Namespace) -> None:
    """AutoPCE's estimates of its error on the real tables, over the error on fresh runs, as geometric means."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    header("Runs", "loo_error_", "cv_error_", "Folds that start from nothing")
    for runs in (None, 30):
        ratios = [_estimates(table_split(options.data, name, 0, 0, runs)) for name in table_names(options.data)]
        row(runs or "35 to 160", *map(geometric_mean, zip(*ratios, strict=True)))


def _estimates(case: Split) -> np.ndarray:
    model = tp.AutoPCE(case.inputs).fit(case.X, case.y)
    folds = KFold(5, shuffle=True, random_state=0)
    held_out = cross_val_predict(tp.AutoPCE(case.inputs), case.X, case.y, cv=folds)
    from_nothing = np.mean((held_out - case.y) ** 2) / case.y.var()
    return np.array([model.loo_error_, model.cv_error_, from_nothing]) / case.error(model.predict(case.X_test))
