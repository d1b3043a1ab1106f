"""Error, time and memory beside OpenTURNS, scikit-learn and chaospy, on the same runs."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import torchpce as tp
from benchmarks.common import available, geometric_mean, header, problem, row, split
from benchmarks.contenders import everyone, openturns_lars, our_lars, ours, scikit_learn
from benchmarks.measure import Contender, Result, measure

# The runs, and the total degree that the three LARS get.
PEERS = [
    ("borehole", 40, 2),
    ("damped_oscillator", 200, 3),
    ("ishigami", 100, 10),
    ("wing_weight", 100, 3),
    ("truss", 100, 3),
    ("morris", 200, 2),
    ("naca0012/Drag", 100, 2),
]
# The degree and the q-norm of a basis of 700 to 1,700 terms.
LARS = [
    ("wing_weight", 4, 1.0),
    ("ishigami", 15, 1.0),
    ("undamped_oscillator", 6, 1.0),
    ("borehole", 5, 1.0),
    ("damped_oscillator", 5, 1.0),
    ("truss", 4, 1.0),
    ("morris", 8, 0.5),
    ("diffusion_2d", 2, 1.0),
]
MANY_INPUTS = ("morris", "naca0012/Lift", "naca0012/Drag", "frame", "diffusion_2d", "diffusion_1d", "function_100d")


def medians(contenders: Iterable[Contender], name: str, n: int, options: Namespace, points: Any = None) -> list[Result]:
    """Each contender's median over the designs. They take turns on each design, so a slow spell hits all alike."""
    cases, contenders = [split(name, n, seed, options.data) for seed in range(options.repeats)], list(contenders)
    results = [[measure(contender, case, points, seconds=300) for contender in contenders] for case in cases]
    return [Result(*each) for each in np.median(results, axis=0).tolist()]


def peers(options: Namespace) -> None:
    """Six contenders on typical studies."""
    cases = [case for case in PEERS[: 2 if options.quick else None] if available(case[0], options)]
    results = [medians(everyone(degree, 1.0).values(), name, n, options) for name, n, degree in cases]
    for k, title in enumerate(("Error", "Fit (s)", "10,000 predictions (s)", "Peak memory (MB)")):
        header(title, "Runs", *everyone(1, 1.0))
        table = [[result[k] for result in each] for each in results]
        for (name, n, _), cells in zip(cases, table, strict=True):
            row(name, n, *cells)
        row("Geometric mean", "", *map(geometric_mean, zip(*table, strict=True)))


def lars(options: Namespace) -> None:
    """LARS beside OpenTURNS' on a fixed basis with 300 runs, and the prediction of 100,000 physical points."""
    header("Problem", "Terms", *_titles("Fit (s)", "Predict (s)", "Error"))
    table = []
    for name, degree, q_norm in LARS[: 1 if options.quick else None]:
        inputs = problem(name).inputs
        points = inputs.sample(100_000, "mc", random_state=1).numpy()
        we, they = medians((our_lars(degree, q_norm), openturns_lars(degree, q_norm)), name, 300, options, points)
        table.append(_ratios(we, they, "fit", "predict", "error"))
        row(name, tp.polynomials.count_terms(len(inputs), degree, q_norm=q_norm), *table[-1])
    row("Geometric mean", "", *map(geometric_mean, zip(*table, strict=True)))


def gaussian_process(options: Namespace) -> None:
    """The default PCEGPR beside scikit-learn's Gaussian process, with 18 to 100 inputs."""
    header("Problem", "Inputs", "Runs", *_titles("Fit (s)", "Error", "Memory (MB)"))
    table = []
    for name in (name for name in MANY_INPUTS[: 1 if options.quick else None] if available(name, options)):
        for n in (100, 400):
            we, they = medians((ours(tp.PCEGPR), scikit_learn), name, n, options)
            table.append(_ratios(we, they, "fit", "error", "memory"))
            row(name, len(split(name, n, 0, options.data).inputs), n, *table[-1])
    row("Geometric mean", "", "", *map(geometric_mean, zip(*table, strict=True)))


def _titles(*names: str) -> list[str]:
    return [title for name in names for title in (name, "Theirs / ours")]


def _ratios(we: Result, they: Result, *fields: str) -> list[float]:
    return [cell for field in fields for cell in (getattr(we, field), getattr(they, field) / getattr(we, field))]
