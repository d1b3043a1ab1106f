"""Stochastic simulators: the comparison of Zhu and Sudret (2022), and the speed of the adaptive fit."""

import warnings
from argparse import Namespace
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
import torch

import torchpce as tp
from benchmarks.common import header, problem, row
from benchmarks.measure import timed
from torchpce.stochastic.likelihood import TOLERANCE, Likelihood

SIZES = {"brownian_motion": (100, 400, 1600), "sir": (200, 800, 3200), "bimodal": (200, 800, 1600)}
POINTS, LEVELS = 200, (np.arange(400) + 0.5) / 400


def design(name: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Latin hypercube, with one run at each point."""
    X = problem(name).inputs.sample(n, random_state=seed).numpy()
    return X, problem(name)(X, random_state=1000 + seed)


@cache
def reference(name: str) -> tuple[np.ndarray, Any]:
    """Fresh points and their exact distributions, or 10,000 replications at each."""
    simulator = problem(name)
    X = simulator.inputs.sample(POINTS, random_state=12345).numpy()
    return X, simulator.conditional(X) if simulator.law else simulator.replications(X, 10_000, random_state=0)


def kernel_estimate(X: np.ndarray, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Quantiles of a conditional kernel estimate, with statsmodels' bandwidths of best leave-one-out likelihood.

    That search is quadratic in the runs, so it sees up to 400, and its result is scaled to all at the usual rate.
    """
    from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

    used, d = min(len(y), 400), X.shape[1]
    with warnings.catch_warnings(action="ignore"):
        widths = np.abs(KDEMultivariateConditional(y[:used], X[:used], "c", "c" * d, "cv_ml").bw)
    widths *= (used / len(y)) ** (1 / (5 + d))
    weights = scipy.special.softmax(-np.square((points[:, None] - X) / widths[1:]).sum(axis=-1) / 2, axis=1)
    grid = np.linspace(y.min() - 4 * widths[0], y.max() + 4 * widths[0], 4000)
    return np.stack(
        [np.interp(LEVELS, cdf, grid) for cdf in weights @ scipy.special.ndtr((grid - y[:, None]) / widths[0])]
    )


def accuracy(options: Namespace) -> None:
    """The median Wasserstein error. The best normal distribution has the true mean and variance."""
    header("Problem", "Runs", "Best normal", "Kernel estimate", "GLaM", "Stochastic PCE", "Its time (s)")
    for name, sizes in SIZES.items():
        (points, truth), inputs = reference(name), problem(name).inputs
        moments = (truth.mean, truth.stddev) if problem(name).law else (truth.mean(axis=1), truth.std(axis=1))
        normal = tp.wasserstein_error(torch.distributions.Normal(*map(torch.as_tensor, moments)), truth)
        for n in sizes:
            results = []
            for seed in range(options.repeats):
                X, y = design(name, n, seed)
                (model, seconds), glam = timed(tp.StochasticPCE(inputs).fit, X, y), tp.GLaM(inputs).fit(X, y)
                laws = kernel_estimate(X, y, points), glam.conditional(points), model.conditional(points)
                results.append([*(tp.wasserstein_error(law, truth) for law in laws), seconds])
            row(name, n, normal, *np.median(results, axis=0).tolist())


def one_by_one(likelihood: Likelihood, start: Any, sigma: float, precision: Any, **settings: float) -> tuple[Any, Any]:
    """The same likelihood, rule and prior, for each fold in turn through SciPy's L-BFGS-B."""
    results = []
    for k in range(len(start)):
        runs = (each[k % len(each)][None] for each in (likelihood.design, likelihood.y, likelihood.weights))
        fold = Likelihood(*runs, likelihood.layout, likelihood.latent)
        rule = fold.rule(start[k : k + 1], sigma)

        def objective(c: np.ndarray, fold: Likelihood = fold, rule: Any = rule) -> tuple[float, np.ndarray]:
            loss, gradient = fold.loss(torch.from_numpy(c)[None], sigma, rule, precision)
            return float(loss), gradient[0].numpy()

        results.append(
            scipy.optimize.minimize(objective, start[k].numpy(), jac=True, method="L-BFGS-B", options=settings)
        )
    return torch.tensor(np.stack([each.x for each in results])), torch.tensor([each.fun for each in results])


class SciPyDefaults(tp.StochasticPCE):
    """The same search with SciPy's own tolerances."""

    _optimiser = staticmethod(one_by_one)


class SciPyLoose(tp.StochasticPCE):
    """SciPy stops once a step gains a tenth of what we take as solved: its last step understates what is left."""

    @staticmethod
    def _optimiser(likelihood: Likelihood, *rest: Any) -> tuple[Any, Any]:
        return one_by_one(likelihood, *rest, ftol=0.1 * TOLERANCE / likelihood.y.shape[1])


def speed(options: Namespace) -> None:
    """The adaptive fit beside the same search through SciPy, then with ten times the runs."""
    header("Problem", "Runs", "Ours (s)", "SciPy / ours", "Loose SciPy / ours", "Errors of the three")
    for name, n in (("brownian_motion", 1600), ("sir", 800), ("bimodal", 800)):
        (points, truth), results = reference(name), []
        for seed in range(options.repeats):
            kinds = (tp.StochasticPCE, SciPyDefaults, SciPyLoose)
            fits = [timed(kind(problem(name).inputs).fit, *design(name, n, seed)) for kind in kinds]
            results.append(
                [(seconds, tp.wasserstein_error(model.conditional(points), truth)) for model, seconds in fits]
            )
        seconds, errors = np.mean(results, axis=0).T
        row(name, n, seconds[0], *(seconds[1:] / seconds[0]), ", ".join(f"{error:.4f}" for error in errors))
    header("Problem", "1,600 runs (s)", "16,000 runs (s)", "Ratio")
    for name in SIZES:
        few, many = (timed(tp.StochasticPCE(problem(name).inputs).fit, *design(name, n, 0))[1] for n in (1600, 16_000))
        row(name, few, many, many / few)
