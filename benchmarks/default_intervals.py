"""Whether the default fit's intervals hold: on statistics, where the noise varies, and beside wild runs."""

from argparse import Namespace
from collections.abc import Callable

import numpy as np

import torchpce as tp
from benchmarks.common import geometric_mean, header, row
from benchmarks.functions import FUNCTIONS, function, truth

_RUNS_PER_INPUT = 10
_STATISTICS = ("Mean", "Std", "1% tail", "Total indices", "99% quantile", "Skewness", "Kurtosis")
# A normal 95% interval is this many root mean square errors wide.
_WARRANTED = 3.92
_NOISY_FUNCTIONS = ("friedman", "borehole", "sobol_g")
# From the ranks of the inputs to a position between the quiet end, 0, and the noisy one, 1.
_NOISE_SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "along an input": lambda levels: levels[:, 0],
    "along two": lambda levels: (levels[:, 1] + levels[:, 3]) / 2,
    "in the middle": lambda levels: np.sin(np.pi * levels[:, 2]),
}


def intervals(options: Namespace) -> None:
    """The share of 95% intervals that hold, with ten runs an input, and their median width over the warranted one."""
    header("Function", "Kind", *_STATISTICS)
    held = []
    widths = []
    for name, (kind, _) in FUNCTIONS.items():
        by_design = [_estimates(name, seed) for seed in range(options.repeats)]
        results = [_calibration(np.array(statistic)) for statistic in zip(*by_design, strict=True)]
        held.append([share for share, _ in results])
        widths.append([width for _, width in results])
        row(name, kind, *map(_cell, held[-1], widths[-1]))
    row("All", "", *map(_cell, np.mean(held, axis=0), np.median(widths, axis=0)))


def _cell(held: float, width: float) -> str:
    return f"{held:.0%}, {width:.1f}"


def _estimates(name: str, seed: int) -> list[np.ndarray]:
    """For each statistic, ``(3, entries)``: how far the value and the two ends are from the truth."""
    inputs = function(name).inputs
    exact = truth(name)
    X = inputs.sample(_RUNS_PER_INPUT * len(inputs), random_state=seed).numpy()
    model = tp.AutoPCE(inputs).fit(X, function(name).simulator(X))
    moments = model.moments()
    pairs = [
        (moments.mean, exact.mean),
        (moments.std, exact.std),
        (model.exceedance(exact.threshold), 0.01),
        (model.sobol().total, exact.totals),
        (model.quantile(0.99), exact.threshold),
        (moments.skewness, exact.skewness),
        (moments.kurtosis, exact.kurtosis),
    ]
    return [np.reshape([each.value, each.low, each.high], (3, -1)) - true for each, true in pairs]


def _calibration(offsets: np.ndarray) -> tuple[float, float]:
    """The share held, and the median width over the warranted one, from ``(designs, 3, entries)`` offsets."""
    errors, lows, highs = offsets.transpose(1, 0, 2)
    warranted = _WARRANTED * np.sqrt(np.mean(errors**2, axis=0))
    return float(np.mean((lows <= 0) & (highs >= 0))), float(np.median(np.median(highs - lows, axis=0) / warranted))


def noise(options: Namespace) -> None:
    """100 runs, with noise whose standard deviation varies tenfold, and then with three wild runs."""
    header("Function", "Noise grows", "Bands hold, quiet third", "Noisy third")
    for name in _NOISY_FUNCTIONS:
        for label, shape in _NOISE_SHAPES.items():
            row(name, label, *np.mean([_held_by_third(name, shape, seed) for seed in range(options.repeats)], axis=0))
    header("Function", "Noise / std", "Wild by / std", "Error over the clean fit's", "Worst")
    for name in _NOISY_FUNCTIONS:
        for noise_size, wild_size in ((0.0, 0.5), (0.0, 5.0), (0.05, 1.0), (0.05, 100.0)):
            ratios = [_wild_ratio(name, noise_size, wild_size, seed) for seed in range(options.repeats)]
            row(name, f"{noise_size:g}", f"{wild_size:g}", geometric_mean(ratios), max(ratios))


def _held_by_third(name: str, shape: Callable[[np.ndarray], np.ndarray], seed: int) -> list[float]:
    inputs = function(name).inputs
    X = np.vstack([inputs.sample(100, random_state=seed), inputs.sample(1500, "mc", random_state=seed + 1)])
    clean = function(name).simulator(X)
    position = shape(X.argsort(axis=0).argsort(axis=0) / len(X))
    y = clean + 0.03 * clean.std() * 10**position * np.random.default_rng(seed).standard_normal(len(X))
    low, high = tp.AutoPCE(inputs).fit(X[:100], y[:100]).predict_quantiles(X[100:], [0.025, 0.975]).T
    held = ((low <= y[100:]) & (y[100:] <= high))[position[100:].argsort()]
    return [held[:500].mean(), held[-500:].mean()]


def _wild_ratio(name: str, noise_size: float, wild_size: float, seed: int) -> float:
    inputs = function(name).inputs
    simulator = function(name).simulator
    rng = np.random.default_rng(seed)
    X = inputs.sample(100, random_state=seed).numpy()
    fresh = inputs.sample(2000, "mc", random_state=seed + 1).numpy()
    std = simulator(X).std()
    y = simulator(X) + noise_size * std * rng.standard_normal(100)
    spoiled = y.copy()
    spoiled[rng.choice(100, 3, replace=False)] += wild_size * std * rng.choice([-1, 1], 3) * rng.uniform(0.7, 1.5, 3)
    errors = [tp.AutoPCE(inputs).fit(X, each).validation_error(fresh, simulator(fresh)) for each in (spoiled, y)]
    return float(errors[0] / errors[1])
