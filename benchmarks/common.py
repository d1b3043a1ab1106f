"""What the benchmarks share: data, errors and Markdown tables."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import torchpce as tp

SMOOTH = ("ishigami", "undamped_oscillator", "borehole", "wing_weight", "truss")


@dataclass(frozen=True)
class Split:
    """Runs to fit, and fresh ones to score."""

    inputs: tp.Inputs
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    def error(self, predicted: np.ndarray) -> float:
        """Mean squared error on the fresh runs over their variance."""
        return float(np.mean((predicted - self.y_test) ** 2) / np.var(self.y_test))

    def miniature(self) -> "Split":
        """A few of the runs and two of the inputs, with one output."""
        X, y = self.X[:15, :2], self.y.reshape(len(self.y), -1)[:15, 0]
        return Split(tp.Inputs(self.inputs.marginals[:2]), X, y, X, y)


def available(name: str, options: Namespace) -> bool:
    """Whether a case can be run: a table, such as ``naca0012/Lift``, needs ``--data``."""
    return "/" not in name or options.data is not None


@cache
def problem(name: str) -> Any:
    """A reference problem by name."""
    return getattr(tp.problems, name)()


@cache
def _fresh(name: str) -> tuple[np.ndarray, np.ndarray]:
    X = problem(name).inputs.sample(10_000, "mc", random_state=12345).numpy()
    return X, problem(name)(X)


def split(name: str, n: int, seed: int, data: Path | None = None) -> Split:
    """A Latin hypercube of a problem, or a random split of a table for a name such as ``naca0012/Lift``."""
    if "/" not in name:
        X = problem(name).inputs.sample(n, random_state=seed).numpy()
        return Split(problem(name).inputs, X, problem(name)(X), *_fresh(name))
    folder, output = name.split("/")
    assert data is not None
    inputs, table = tp.Inputs.from_file(data / folder / "inputs.toml"), pandas.read_csv(data / folder / "runs.csv")
    X, y = table[inputs.names].to_numpy(), (table[output] if output else table.drop(columns=inputs.names)).to_numpy()
    fit, test = np.split(np.random.default_rng(seed).permutation(len(X)), [n])
    return Split(inputs, X[fit], y[fit], X[test], y[test])


def true_totals(name: str) -> np.ndarray:
    """Exact total indices, or Jansen's estimate on 2^21 quasi-random points."""
    simulator = problem(name)
    if simulator.exact:
        return simulator.exact.total
    d = len(simulator.inputs)
    A, B = np.hsplit(tp.Inputs(simulator.inputs.marginals * 2).sample(2**21, "sobol", random_state=0).numpy(), 2)
    y = simulator(A)
    return np.array([np.mean((simulator(np.where(np.arange(d) == i, B, A)) - y) ** 2) for i in range(d)]) / 2 / y.var()


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))


def header(*names: str) -> None:
    """Start a Markdown table."""
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def row(*cells: Any) -> None:
    """Print a row. Floats get two or three digits, and an exponent if they are far from 1."""

    def show(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        if 0.01 <= cell < 10_000:
            return f"{cell:.{0 if cell >= 10 else 1 if cell >= 3 else 2 if cell >= 0.1 else 3}f}"
        return f"{cell:.1e}".replace("e-0", "e-").replace("e+0", "e")

    print(f"| {' | '.join(map(show, cells))} |", flush=True)
