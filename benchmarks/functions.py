"""Functions that are smooth, skewed, kinked or peaked, with reference values of their statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

import torchpce as tp
from benchmarks.common import problem


@dataclass(frozen=True)
class Function:
    """A simulator on NumPy rows."""

    inputs: tp.Inputs
    simulator: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Truth:
    """From quasi-Monte Carlo. The output exceeds ``threshold`` with a probability of 1%."""

    mean: float
    std: float
    skewness: float
    kurtosis: float
    threshold: float
    totals: np.ndarray


def _cube(d: int, simulator: Callable[[np.ndarray], np.ndarray]) -> Function:
    return Function(tp.Inputs([tp.Uniform(0, 1)] * d), simulator)


def _normal(d: int, simulator: Callable[[np.ndarray], np.ndarray]) -> Function:
    return Function(tp.Inputs([tp.Normal()] * d), simulator)


def _reference(name: str) -> Function:
    return Function(problem(name).inputs, problem(name))


def _friedman(X: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def _sobol_g(X: np.ndarray) -> np.ndarray:
    a = np.array([0, 1, 4.5, 9, 99])
    return ((np.abs(4 * X - 2) + a) / (1 + a)).prod(axis=1)


def _weakest_link(X: np.ndarray) -> np.ndarray:
    return np.maximum(X[:, 0] + 0.5 * X[:, 1], 0.8 * X[:, 2] - 0.6 * X[:, 3] + 0.3)


def _resonance(X: np.ndarray) -> np.ndarray:
    ratio = (0.6 + 0.6 * X[:, 0]) / np.sqrt(0.8 + 0.4 * X[:, 1])
    damping = 0.08 + 0.08 * X[:, 2]
    return (1 + 0.3 * X[:, 3]) / np.hypot(1 - ratio**2, 2 * damping * ratio)


_LOG_STDS = np.array([0.8, 0.6, 0.4, 0.2])
_PISTON_BOUNDS = ((30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360))
PISTON = tp.Inputs([tp.Uniform(*bounds) for bounds in _PISTON_BOUNDS])


def piston(X: np.ndarray) -> np.ndarray:
    """The cycle time of a piston with the inputs ``PISTON`` (Kenett and Zacks 1998)."""
    mass, area, volume, spring, pressure, ambient, gas = X.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / filled**2))


#: By name: the kind, and how to build it.
FUNCTIONS: dict[str, tuple[str, Callable[[], Function]]] = {
    "ishigami": ("smooth", lambda: _reference("ishigami")),
    "borehole": ("smooth", lambda: _reference("borehole")),
    "undamped_oscillator": ("smooth", lambda: _reference("undamped_oscillator")),
    "friedman": ("smooth", lambda: _cube(5, _friedman)),
    "damped_oscillator": ("skewed", lambda: _reference("damped_oscillator")),
    "sum_of_lognormals": ("skewed", lambda: _normal(4, lambda X: np.exp(X * _LOG_STDS).sum(axis=1))),
    "corner_peak": ("skewed", lambda: _cube(5, lambda X: (1 + X @ [0.6, 0.5, 0.4, 0.3, 0.2]) ** -6.0)),
    "sobol_g": ("kinked", lambda: _cube(5, _sobol_g)),
    "weakest_link": ("kinked", lambda: _normal(4, _weakest_link)),
    "hinge": ("kinked", lambda: _cube(4, lambda X: np.maximum(X @ [1, 0.8, 0.5, 0.2] - 1.3, 0) + 0.2 * X[:, 3])),
    "product_peak": ("peaked", lambda: _cube(4, lambda X: (1 / (1 + ((X - 0.4) * [5, 4, 3, 2]) ** 2)).prod(axis=1))),
    "resonance": ("peaked", lambda: _cube(4, _resonance)),
}


@cache
def function(name: str) -> Function:
    """One of ``FUNCTIONS``."""
    return FUNCTIONS[name][1]()


@cache
def truth(name: str) -> Truth:
    """On 2^20 points, with Jansen's estimate of the total indices."""
    simulator = function(name).simulator
    marginals = function(name).inputs.marginals
    d = len(marginals)
    A, B = np.hsplit(tp.Inputs(marginals * 2).sample(2**20, "sobol", random_state=0).numpy(), 2)
    y = simulator(A)
    changes = [np.mean((simulator(np.where(np.arange(d) == i, B, A)) - y) ** 2) for i in range(d)]
    scores = (y - y.mean()) / y.std()
    totals = np.array(changes) / 2 / y.var()
    mean, std = y.mean(), y.std()
    if name == "sum_of_lognormals":  # Its fits are more exact than the sample.
        variances = np.exp(_LOG_STDS**2) * np.expm1(_LOG_STDS**2)
        mean, std, totals = np.exp(_LOG_STDS**2 / 2).sum(), variances.sum() ** 0.5, variances / variances.sum()
    return Truth(mean, std, np.mean(scores**3), np.mean(scores**4), np.quantile(y, 0.99), totals)
