"""The experiments of Manfredi (2025). His circuits need HSPICE, so a diffusion problem stands in for the largest."""

import resource
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import torchpce as tp
from benchmarks.common import header, row, split
from benchmarks.measure import timed

PAPER = {"prior": "geometric", "objective": "loo", "noise": 0, "standardize": False, "integrate": False}
SOLVERS = {"LAR": {"solver": "lars"}, "OMP": {"solver": "omp"}, "SP": {"solver": "sp", "selection": "loo"}}
SOLVERS |= {"BCS": {"solver": "bcs"}}
METHODS = ("PCE-GPR", "Default PCEGPR", *SOLVERS)
LINE = tp.Inputs([tp.Uniform(1, 9)])
PLANE = tp.Inputs([tp.Uniform(1, 9), tp.Normal(5, 1)])
#: By the number of runs, the published root mean squared errors of PCE-GPR and of the four solvers, where legible.
TABLE_1 = {5: (0.17, 0.093, 0.093, 0.26, 0.16), 7: (3.9e-3, None, 0.079, 0.16, 0.14)}
TABLE_1 |= {10: (3.5e-4, None, 9.8e-3, 0.15, 1.6e-3)}
TABLE_2 = {25: (0.016, 0.051, 0.095, 0.081, 0.065), 50: (3.4e-3, 0.059, 0.075, 0.088, 0.076)}
TABLE_2 |= {100: (4.7e-4, 0.019, 0.031, 0.065, 0.016)}
#: Table 8, in picoseconds.
TABLE_8 = {50: (5.69, 22.66, 32.54, 25.11, 17.47), 100: (2.36, 5.10, 8.50, 4.68, 3.93)}
TABLE_8 |= {150: (1.64, 3.60, 4.00, 3.49, 3.10)}


def _wave(X: np.ndarray) -> np.ndarray:
    """Eq. 60 for one input, and eq. 63 for two."""
    return np.exp(-10 / X[:, 0]) * (2 * np.cos(X[:, -1]) + np.sin(X[:, -1]))


def _models(inputs: tp.Inputs, process: dict[str, Any], **truncation: float) -> list[Any]:
    sparse = [tp.SparsePCE(inputs, **truncation, **options) for options in SOLVERS.values()]
    return [tp.PCEGPR(inputs, **process), tp.PCEGPR(inputs), *sparse]


def _errors(models: list[Any], X: np.ndarray, y: np.ndarray, fresh: np.ndarray, truth: np.ndarray) -> list[float]:
    return [float(np.sqrt(np.mean((model.fit(X, y).predict(fresh) - truth) ** 2))) for model in models]


def _published(values: tuple[float | None, ...]) -> list[Any]:
    return [values[0], "", *("" if value is None else value for value in values[1:])]


def _median_errors(inputs: tp.Inputs, degree: int, draw: Callable[[int], np.ndarray], repeats: int) -> list[float]:
    fresh = inputs.sample(4096, "sobol", random_state=0).numpy()
    models = _models(inputs, PAPER | {"isotropic": True}, degree=degree, q_norm=1)
    errors = [_errors(models, X, _wave(X), fresh, _wave(fresh)) for X in map(draw, range(repeats))]
    return np.median(errors, axis=0).tolist()


def errors(options: Namespace) -> None:
    """Root mean squared errors. PCE-GPR has the paper's settings, and the solvers its bases."""
    header("Experiment", "Runs", "From", *METHODS)
    for n, published in TABLE_1.items():
        row("Table 1", n, "Paper", *_published(published))
        row("", "", "Ours", *_median_errors(LINE, 10, lambda _, n=n: np.linspace(1, 9, n)[:, None], 1))
    for n, published in TABLE_2.items():
        row("Table 2", n, "Paper", *_published(published))
        medians = _median_errors(PLANE, 8, lambda k, n=n: PLANE.sample(n, random_state=k).numpy(), options.repeats)
        row("", "", "Ours", *medians)
    for n, published in TABLE_8.items():
        row("Table 8, over PCE-GPR", n, "Paper", *_published(tuple(each / published[0] for each in published)))
        cases = [split("diffusion_2d", n, seed) for seed in range(max(options.repeats // 2, 1))]
        models = _models(cases[0].inputs, PAPER | {"objective": "ml"}, degree=3, q_norm=0.5)
        found = [_errors(models, case.X, case.y, case.X_test[:2000], case.y_test[:2000]) for case in cases]
        medians = np.median(found, axis=0)
        row("", "", "Ours", *(medians / medians[0]).tolist())


def coverage(options: Namespace) -> None:
    """Table A.10: how often 95% intervals hold the mean, the variance and the 11 coefficients, on random designs."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    values = _wave(5 + 4 * nodes[:, None])
    exact = (np.polynomial.legendre.legvander(nodes, 10) * np.sqrt(2 * np.arange(11) + 1)).T @ (weights * values) / 2
    variance = weights @ values**2 / 2 - exact[0] ** 2
    header("Runs", "Design", "Fit", "Mean", "Variance", "Coefficients")
    for n, published in ((5, ("100%", "96%", "97%")), (7, ("100%",) * 3), (10, ("100%",) * 3)):
        row(n, "", "Paper", *published)
        for design, name, settings in (("mc", "PCE-GPR", PAPER), ("lhs", "PCE-GPR", PAPER), ("mc", "Default", {})):
            held = []
            for seed in range(options.repeats):
                X = LINE.sample(n, design, random_state=seed).numpy()
                model = tp.PCEGPR(LINE, **settings).fit(X, _wave(X))
                coefficients = model.coefficients(10)
                moments = coefficients.moments() if settings else model.moments()
                pairs = ((moments.mean, exact[0]), (moments.variance, variance))
                is_near = np.abs(coefficients.mean - exact) <= 1.96 * coefficients.std
                held.append([*(each.low <= truth <= each.high for each, truth in pairs), is_near.mean()])
            row("", design, name, *(f"{share:.0%}" for share in np.mean(held, axis=0)))


def sizes(options: Namespace) -> None:
    """Every coefficient of degree up to 3 with its standard deviation, at the sizes of sections 8.2 and 10."""
    header("Inputs", "Runs", "Outputs", "Terms", "Seconds", "The process's peak so far (GB)")
    for d, n, m in ((54, 150, 1), (26, 80, 1001)):
        inputs = tp.Inputs([tp.Normal(1, 0.1)] * d)
        X = inputs.sample(n, random_state=0).numpy()
        y = np.sin(np.outer(X @ (1 / np.arange(1, d + 1)), np.linspace(1, 3, m)))
        coefficients, seconds = timed(tp.PCEGPR(inputs).fit(X, y).coefficients, 3)
        assert np.isfinite(coefficients.std).all()
        row(d, n, m, len(coefficients.basis), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
