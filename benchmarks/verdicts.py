"""The verdict: whether a good or fair grade can be trusted, its false alarms, its findings on tables, and its cost."""

from argparse import Namespace
from collections import Counter

import numpy as np
import scipy.stats

import torchpce as tp
from benchmarks.common import header, row
from benchmarks.functions import FUNCTIONS, function, truth
from benchmarks.measure import timed
from benchmarks.real_runs import table_names, table_split

_SLACK = 0.02
_DESIGNS = ("sound", "narrow", "shifted", "levels", "tied", "one at a time", "copies", "crashes")
_CLEAN_DESIGNS = ("mc", "lhs", "sobol", "proposed", "christoffel", "coherence-optimal", "d-optimal")
_MARGINALS = (
    tp.Uniform(0, 1),
    tp.Normal(1, 0.2),
    tp.LogNormal(mean=1, std=0.2),
    tp.Gumbel(mean=1, std=0.1),
    tp.Beta(2, 5),
)


def trust(options: Namespace) -> None:
    """AutoPCE on sound and poor designs of hard functions, and how often every statistic is in its interval."""
    header("Design", "Fits", "With a finding", "Good or fair", "Of those, right", "Of the others, right")
    names = list(FUNCTIONS)
    everything = []
    for place, design in enumerate(_DESIGNS):
        count = options.repeats * (3 if design == "sound" else 1)
        results = [_judged(names[(place + k) % len(names)], design, 100 * place + k) for k in range(count)]
        row(design, *_shares(results))
        everything += results
    row("All", *_shares(everything))


def _shares(results: list[tuple[bool, bool, bool]]) -> list[object]:
    found, trusted, right = np.array(results).T
    held = [f"{right[mask].sum()} of {mask.sum()}" for mask in (trusted, ~trusted)]
    return [len(results), found.sum(), trusted.sum(), *held]


def _judged(name: str, design: str, seed: int) -> tuple[bool, bool, bool]:
    """Whether there is a finding, whether the grade is good or fair, and whether all intervals hold."""
    inputs = function(name).inputs
    exact = truth(name)
    rng = np.random.default_rng(seed)
    levels = _levels(design, int(rng.integers(4, 16)) * len(inputs), len(inputs), rng)
    X = np.column_stack([marginal.icdf(column) for marginal, column in zip(inputs.marginals, levels.T, strict=True)])
    y = function(name).simulator(X)
    if design == "crashes":
        y[rng.choice(len(y), rng.integers(1, 4), replace=False)] = rng.choice([0, -1, -999, 1e30])
    model = tp.AutoPCE(inputs).fit(X, y)
    verdict = model.verdict()
    moments = model.moments()
    checks = [(moments.mean, exact.mean, exact.std), (moments.std, exact.std, exact.std)]
    checks.append((model.sobol().total, exact.totals, 1))
    right = all(np.all(np.maximum(each.low - true, true - each.high) <= _SLACK * scale) for each, true, scale in checks)
    return bool(verdict.findings), verdict.grade in ("good", "fair"), right


def _levels(design: str, n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """``(n, d)`` probabilities with a flaw, whose size is drawn from slight to grave."""
    levels = scipy.stats.qmc.LatinHypercube(d, rng=rng).random(n)
    size = rng.uniform(0.1, 0.9)
    i, j = rng.choice(min(d, 3), 2, replace=False)
    match design:
        case "narrow":
            levels[:, i] = size * rng.random() + (1 - size) * levels[:, i]
        case "shifted":
            levels[:, i] **= 1 + 4 * size
        case "levels":
            count = int(2 + 12 * (1 - size))
            levels = (np.floor(levels * count) + 0.5) / count
        case "tied":
            scores = scipy.stats.norm.ppf(levels)
            levels[:, j] = scipy.stats.norm.cdf(size**0.5 * scores[:, i] + (1 - size) ** 0.5 * scores[:, j])
        case "one at a time":
            levels = np.where(np.arange(d) == np.arange(n)[:, None] % d, levels, 0.5)
        case "copies":
            levels[n // 2 : n // 2 * 2] = levels[: n // 2] + 10 ** (-8 * size - 1) * rng.uniform(-1, 1, (n // 2, d))
    return levels.clip(1e-6, 1 - 1e-6)


def false_alarms(options: Namespace) -> None:
    """PCEGPR on clean designs of a smooth function with 2 to 50 inputs, and the findings that they get."""
    header("Design", "Designs", "With a finding", "Kinds")
    for method in _CLEAN_DESIGNS:
        found = [_clean_findings(method, seed) for seed in range(options.repeats)]
        kinds = Counter(kind for each in found for kind in each)
        row(method, len(found), sum(map(bool, found)), ", ".join(f"{kind} {count}" for kind, count in kinds.items()))


def _clean_findings(method: str, seed: int) -> list[str]:
    rng = np.random.default_rng([seed, _CLEAN_DESIGNS.index(method)])
    d = round(2 * 25 ** rng.random())
    n = int(np.clip(d * rng.uniform(3, 15), 12, 200))
    choices = rng.integers(len(_MARGINALS), size=d) if seed % 2 else np.zeros(d, dtype=int)
    inputs = tp.Inputs([_MARGINALS[choice] for choice in choices])
    slopes = rng.standard_normal(d) / np.arange(1, d + 1)

    def simulate(X: np.ndarray) -> np.ndarray:
        return X @ slopes + np.sin(2 * X[:, 0]) * X[:, 1]

    weights = None
    if method == "proposed":
        X = inputs.sample(n // 2, random_state=seed).numpy()
        for _ in range(2):
            X = np.vstack([X, tp.PCEGPR(inputs).fit(X, simulate(X)).propose(n // 4)])
    else:
        degree = None if method in ("mc", "lhs", "sobol") else 3 if d < 5 else 2 if d < 10 else 1
        design = tp.make_design(inputs, n, method, degree=degree, random_state=seed)
        X, weights = design.X.numpy(), design.sample_weight.numpy()
    model = tp.PCEGPR(inputs, integrate=False).fit(X, simulate(X), weights)
    return [finding.kind for finding in model.verdict().findings]


def tables(options: Namespace) -> None:
    """The findings on the first output of each real table, with inputs that are uniform over its box."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    for name in table_names(options.data):
        case = table_split(options.data, name, 0, 0)
        print(f"\n{name}: {tp.AutoPCE(case.inputs).fit(case.X, case.y).verdict()}", flush=True)


def cost(options: Namespace) -> None:
    """The time of the checks, once the moments and indices are known, beside that of the fit."""
    header("Estimator", "Runs", "Inputs", "Fit (s)", "Checks (s)", "Checks / fit")
    sizes = [(tp.AutoPCE, 100, 10), (tp.AutoPCE, 200, 30), (tp.PCEGPR, 100, 10), (tp.PCEGPR, 200, 30)]
    for kind, n, d in [*sizes, (tp.PCEGPR, 10_000, 8), (tp.PCEGPR, 100_000, 8)]:
        inputs = tp.Inputs([tp.Uniform(0, 1)] * d)
        X = inputs.sample(n, random_state=0).numpy()
        model, fit_seconds = timed(kind(inputs).fit, X, np.exp(X @ (1 / np.arange(1, d + 1))) + np.sin(3 * X[:, 1]))
        model.verdict()
        seconds = min(timed(model.verdict)[1] for _ in range(3))
        row(kind.__name__, n, d, fit_seconds, seconds, seconds / fit_seconds)
