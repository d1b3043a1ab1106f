"""How cost grows with the size of a study, what a second thread gives, and the time to start."""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torchpce as tp
from benchmarks.common import Split, header, problem, row, split
from benchmarks.contenders import everyone, our_lars, ours
from benchmarks.measure import isolated, measure, megabytes, reset_peak, steady, timed

BASE = {"runs": 100, "inputs": 5, "outputs": 1, "points": 10_000}


def wave(runs: int, inputs: int, outputs: int, points: int) -> Split:
    """A smooth function of any size, whose inputs matter less and less."""
    laws = tp.Inputs([tp.Uniform(-1, 1)] * inputs)
    X, fresh = (laws.sample(n, method, random_state=0).numpy() for n, method in ((runs, "lhs"), (points, "mc")))
    weights, phases = 1 / np.arange(1, inputs + 1), np.linspace(0.5, 1.5, outputs)
    y, y_fresh = (np.squeeze(np.sin((x @ weights)[:, None] + phases) * np.exp(x[:, 1:2] / 2)) for x in (X, fresh))
    return Split(laws, X, y, fresh, y_fresh)


def growth(options: Namespace) -> None:
    """Seconds (and peak MB) to fit and predict, with ten times each size in turn. LARS has total degree 2."""
    contenders = everyone(2, 1.0)
    header("Size", *contenders)
    for grown in (None, *BASE):
        case = wave(**BASE | ({grown: 10 * BASE[grown]} if grown else {}))
        results = (measure(each, case, seconds=10 if options.quick else 300) for each in contenders.values())
        cells = (f"{r.fit + r.predict:.2g} ({r.memory:.0f})" if np.isfinite(r.fit) else "stopped" for r in results)
        row(f"{10 * BASE[grown]:,} {grown}" if grown else ", ".join(f"{n:,} {key}" for key, n in BASE.items()), *cells)


def points(options: Namespace) -> None:
    """Ten million predictions on the truss, from 100 runs: the memory beyond the points and the result."""
    case = split("truss", 100, 0)
    X = np.tile(case.X_test, (100 if options.quick else 1000, 1))

    def work(kind: Any, **extra: bool) -> tuple[float, float]:
        model = kind(case.inputs).fit(case.X, case.y)
        held = reset_peak()
        result, seconds = timed(partial(model.predict, X, **extra))
        return seconds, megabytes() - held - (2 * result[0].nbytes if extra else result.nbytes) / 1e6

    header("Estimator", "Time (s)", "Memory (MB)", "With deviations (s)", "Memory (MB)")
    for kind in (tp.SparsePCE, tp.PCEGPR, tp.PCKriging):
        row(kind.__name__, *isolated(partial(work, kind), 900), *isolated(partial(work, kind, return_std=True), 900))


def threads(options: Namespace) -> None:
    """The time with two threads over that with one, as the best of four turns each."""
    million, random = np.tile(split("truss", 3, 0).X_test, (100, 1)), problem("brownian_motion")
    X = random.inputs.sample(16_000, random_state=0).numpy()

    def fit(contender: Any, name: str, n: int) -> Callable[[], Any]:
        return partial(contender, split(name, n, 0))

    tasks = {
        "PCEGPR, 8 inputs, 40 runs": fit(ours(tp.PCEGPR), "borehole", 40),
        "LARS, 286 terms, 100 runs": fit(our_lars(3, 1.0), "wing_weight", 100),
        "SparsePCE, 10 inputs, 60 runs": fit(ours(tp.SparsePCE), "wing_weight", 60),
        "PCEGPR, 100 predictions": partial(fit(ours(tp.PCEGPR), "truss", 100)(), million[:100]),
        "PCEGPR, 20 inputs, 1,000 runs": fit(ours(tp.PCEGPR), "morris", 1000),
        "PCEGPR, 100 inputs, 400 runs": fit(ours(tp.PCEGPR), "function_100d", 400),
        "LARS, 5,151 terms, 1,400 runs": fit(our_lars(2, 1.0), "function_100d", 1400),
        "LARS, a million predictions": partial(fit(our_lars(4, 1.0), "truss", 300)(), million),
        "PCEGPR, 100,000 predictions": partial(fit(ours(tp.PCEGPR), "truss", 300)(), million[:100_000]),
        "StochasticPCE, 16,000 runs": partial(tp.StochasticPCE(random.inputs).fit, X, random(X, random_state=0)),
    }
    header("Task", "One thread (s)", "Two / one")
    for name, task in tasks.items():
        times = []
        for count in (1, 2) * 4:
            torch.set_num_threads(count)
            times.append(steady(task)[1])
        row(name, min(times[::2]), min(times[1::2]) / min(times[::2]))


def startup(options: Namespace) -> None:
    """Seconds in a fresh interpreter."""
    steps = {
        "import torch": "",
        "import torchpce": "import torch",
        "torchpce.Expansion": "import torch, torchpce",
        "torchpce.SparsePCE": "import torch, torchpce",
    }
    header("Statement", "After", "Time (s)")
    for statement, before in steps.items():
        code = f"import time\n{before}\nstart = time.perf_counter()\n{statement}\nprint(time.perf_counter() - start)"
        times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(options.repeats)]
        row(f"`{statement}`", before and f"`{before}`", float(np.median(times)))
    row("`torchpce --help`", "", steady(subprocess.check_output, [sys.executable, "-m", "torchpce", "--help"])[1])
