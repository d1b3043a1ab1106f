"""PCE-GPR: accuracy per run, honesty of the intervals, and memory with 100 inputs."""

from argparse import Namespace

import numpy as np
import pandas

import torchpce as tp
from benchmarks.common import available, geometric_mean, header, problem, row, split, true_totals
from benchmarks.contenders import ours, scikit_learn
from benchmarks.measure import megabytes, timed

# Each case with its target: the error of a prototype that had one amplitude and one ρ for each input.
ACCURACY = [
    ("ishigami", 100, 1.3e-3),
    ("ishigami", 200, 1.8e-6),
    ("undamped_oscillator", 100, 3.6e-7),
    ("borehole", 40, 2.6e-4),
    ("borehole", 100, 4.8e-6),
    ("wing_weight", 40, 1.0e-3),
    ("wing_weight", 100, 2.7e-5),
    ("truss", 40, 3.7e-3),
    ("truss", 100, 1.7e-4),
    ("damped_oscillator", 200, 1.0e-1),
    ("morris", 200, 5.0e-2),
    ("function_100d", 400, 1.1e-3),
    ("naca0012/Lift", 60, 8.8e-2),
    ("naca0012/Drag", 60, 2.6e-1),
]
COVERAGE = {
    "ishigami": (30, 60),
    "undamped_oscillator": (25, 80),
    "borehole": (30, 80),
    "wing_weight": (30, 80),
    "truss": (30, 100),
    "morris": (80, 200),
    "damped_oscillator": (60, 200),
}


def accuracy(options: Namespace) -> None:
    """Median error on fresh points, beside the paper's prior and scikit-learn."""
    header("Problem", "Runs", "scikit-learn", "Paper's prior", "Default", "Target", "Default / target")
    table = []
    for name, n, target in ACCURACY:
        if not available(name, options):
            continue
        errors = []
        for seed in range(1 if name == "function_100d" else options.repeats):
            case = split(name, n, seed, options.data)
            contenders = scikit_learn, ours(tp.PCEGPR, prior="geometric"), ours(tp.PCEGPR)
            errors.append([case.error(fit(case)(case.X_test)) for fit in contenders])
        medians = np.median(errors, axis=0).tolist()
        table.append((name, [*medians, target, medians[-1] / target]))
        row(name, n, *table[-1][1])
    for label, skipped in (("Geometric mean", ""), ("The same without Ishigami", "ishigami")):
        row(label, "", *map(geometric_mean, zip(*(v for name, v in table if name != skipped), strict=True)))


def coverage(options: Namespace) -> None:
    """How often 95% intervals hold total indices above 0.01, and their width over the width that would."""
    header("Problem", "Runs", "Held", "Width / warranted width")
    everything = []
    for name, sizes in COVERAGE.items():
        truth = true_totals(name)
        for n in sizes:
            found = []
            for seed in range(options.repeats):
                case = split(name, n, seed)
                total = tp.PCEGPR(case.inputs).fit(case.X, case.y).sobol().total
                # The factor on each interval, about its estimate, that would just reach the truth.
                reach = np.where(truth > total.value, total.high, total.low) - total.value
                found += list(np.abs((truth - total.value) / (reach + 1e-300))[truth > 0.01])
            row(name, n, f"{np.mean(np.array(found) <= 1):.0%}", float(1 / np.quantile(found, 0.95)))
            everything += found
    row("All", "", f"{np.mean(np.array(everything) <= 1):.1%}", float(1 / np.quantile(everything, 0.95)))


def truss(options: Namespace) -> None:
    """The table of 200 finite-element runs, against its validation runs and the exact indices."""
    if not available("truss/deflection", options):
        print("\nThis part needs --data.")
        return
    inputs = tp.Inputs.from_file(options.data / "truss" / "inputs.toml")
    runs, fresh = (pandas.read_csv(options.data / "truss" / name) for name in ("runs.csv", "validation.csv"))
    model = tp.PCEGPR(inputs).fit(runs, runs["deflection"])
    header("Error on the validation runs", "Largest error of a total index")
    miss = np.abs(model.sobol().total.value - problem("truss").exact.total).max()
    row(1 - model.score(fresh, fresh["deflection"]), float(miss))


def indices(options: Namespace) -> None:
    """The 100-input function with 400 runs, from fit to indices."""
    case = split("function_100d", 400, 0)
    model, fitting = timed(tp.PCEGPR(case.inputs).fit, case.X, case.y)
    sobol, reporting = timed(model.sobol)
    exact, total = problem("function_100d").exact.total, sobol.total
    header("Fit (s)", "Indices (s)", "Largest index error", "Held", "Peak memory (GB)")
    held = np.mean((total.low <= exact) & (exact <= total.high))
    row(fitting, reporting, float(np.abs(total.value - exact).max()), f"{held:.0%}", megabytes() / 1000)
