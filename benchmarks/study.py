"""``AutoPCE`` beside its members, and the cost of reading a table."""

import tempfile
import tracemalloc
from argparse import Namespace
from pathlib import Path

import numpy as np

import torchpce as tp
from benchmarks.common import geometric_mean, header, problem, row, split
from benchmarks.measure import timed
from torchpce.study.tables.table import read_table

CASES = {
    "ishigami": 50,
    "undamped_oscillator": 40,
    "borehole": 50,
    "damped_oscillator": 100,
    "wing_weight": 60,
    "truss": 50,
    "morris": 100,
}


def auto(options: Namespace) -> None:
    """Errors on fresh points, and over the member that did best on each design."""
    kinds, everything = (tp.PCEGPR, tp.SparsePCE, tp.PCKriging, tp.AutoPCE), []
    header("Problem", "Runs", *(kind.__name__ for kind in kinds), "AutoPCE / best", "Its time (s)")
    for name, n in (CASES | ({"naca0012/Lift": 60} if options.data else {})).items():
        results = []
        for case in (split(name, n, seed, options.data) for seed in range(options.repeats)):
            fits = [timed(kind(case.inputs).fit, case.X, case.y) for kind in kinds]
            errors = [case.error(model.predict(case.X_test)) for model, _ in fits]
            results.append([*errors, errors[-1] / min(errors[:-1]), fits[-1][1]])
        everything.append(list(map(geometric_mean, zip(*results, strict=True))))
        row(name, n, *everything[-1])
    row("Geometric mean", "", *map(geometric_mean, zip(*everything, strict=True)))


def tables(options: Namespace) -> None:
    """Time and peak memory for a CSV file of 11 columns."""
    truss = problem("truss")
    header("Rows", "File (MB)", "Time (s)", "Memory (MB)")
    for n in (2000, 20_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            path, X = Path(folder) / "runs.csv", truss.inputs.sample(n, random_state=0).numpy()
            np.savetxt(
                path, np.c_[X, truss(X)], delimiter=",", header=",".join([*truss.inputs.names, "y"]), comments=""
            )

            def read(path: Path = path) -> None:
                read_table(path, truss.inputs).split(truss.inputs, None)

            seconds = timed(read)[1]
            tracemalloc.start()
            read()
            row(n, path.stat().st_size / 1e6, seconds, tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
