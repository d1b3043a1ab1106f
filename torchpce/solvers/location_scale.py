"""The mean and the log variance of runs that scatter, each by hybrid LARS, in feasible generalised least squares.

Where noise dominates, leave-one-out admits terms that only fit the noise, the more so the more candidates there are.
So each term also pays for its description: the logarithm of the number of terms of no higher degree. A whole
truncation involves no choice, so its terms come cheaper; it wins where many small terms add up.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.solvers.candidates import MOST_ENTRIES, Designs, Space, Truncation
from torchpce.solvers.greedy import cheapest_set, lars_walk
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import Regression

#: More runs support more terms, so a search's time would outgrow them. It sees this many, and the fit sees all.
MOST_SEARCHED = 6000
_MOST_DEGREE, _MOST_TERMS = 20, 2000
_RUNS_PER_TERM, _MOST_DENSE, _DENSE_PRICE = 8, 200, 1.0
# Leaving out a linear term is a common loss, and with this many runs for each, keeping them all is a small one.
_RUNS_PER_LINEAR_TERM = 40


@dataclass(frozen=True)
class Curve:
    """A function of the inputs: its terms, the constant first, and their ``(terms,)`` coefficients."""

    basis: Basis
    coefficients: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.basis(x) @ self.coefficients


@dataclass(frozen=True)
class LocationScale:
    """The mean, the log variance up to a constant, and the ``(n,)`` leave-one-out residuals of the mean."""

    mean: Curve
    log_variance: Curve
    left_out: Tensor


def fit_location_scale(designs: Designs, y: Tensor, space: Space) -> LocationScale:
    """Fit the mean, then the variance of its residuals, then both again with the runs weighted by that variance."""
    rows = torch.from_numpy(np.sort(np.random.default_rng(0).permutation(len(y))[:MOST_SEARCHED])).to(y.device)
    some = designs if len(rows) == len(y) else Designs(designs.inputs, designs.x[rows], designs.weights[rows])
    factors = ones = torch.ones_like(y)
    for _ in range(2):
        indices = _choose(some, y[rows], factors[rows], space)
        if len(y) >= _RUNS_PER_LINEAR_TERM * len(designs.inputs) and space.degrees != (0,):
            indices = torch.cat([indices, Basis(designs.inputs, 1).indices]).unique(dim=0)
        mean, left_out = _fit(designs, y, factors, indices)
        # The offset keeps a residual near 0 from counting as an outlier.
        logs = (left_out.square() / left_out.square().mean().clamp_min(1e-300) + 0.02 / factors**4).log()
        log_variance = _fit(designs, logs, ones, _choose(some, logs[rows], ones[rows], space))[0]
        logs = log_variance(designs.x)
        # Half the efficient exponent: the full one neglects the noisy regions, where a truncated mean then goes wrong.
        factors = (logs.mean() - logs).clamp(-4, 4).mul(0.25).exp()
    return LocationScale(mean, log_variance, left_out)


def _fit(designs: Designs, y: Tensor, factors: Tensor, indices: Tensor) -> tuple[Curve, Tensor]:
    """Weighted least squares on some terms, with its leave-one-out residuals."""
    basis, roots = Basis(designs.inputs, indices=indices).to(y.device), factors * designs.roots
    fit = LinearFit(designs.matrix(basis) * factors[:, None])
    return Curve(basis, fit.coefficients(y * roots)), fit.residual(y * roots) / fit.slack.clamp_min(1e-3) / roots


def _choose(designs: Designs, y: Tensor, factors: Tensor, space: Space) -> Tensor:
    """The multi-indices of the best set along the LARS paths of rising truncations."""
    n, d = designs.x.shape
    target, least, indices = y * factors * designs.roots, math.inf, torch.zeros(1, d, dtype=torch.long)
    for q_norm, interaction in [(space.only.q_norm, None)] if space.only else space.shapes(d)[:3]:
        best, misses, size = math.inf, 0, 0
        for degree in space.degrees or range(1, _MOST_DEGREE + 1):
            truncation = Truncation(degree, q_norm, interaction)
            previous, size = size, designs.count(truncation)
            if misses == 3 or (previous and size > min(_MOST_TERMS, MOST_ENTRIES / n)):
                break
            if size > previous:
                basis = designs.basis(truncation)
                cost, active = _cheapest(Regression(designs.matrix(basis) * factors[:, None], target), basis)
                best, misses = min(best, cost), 0 if cost < best - 1 else misses + 1
                if cost < least:
                    least, indices = cost, basis.indices.cpu()[active]
    return indices


def _cheapest(problem: Regression, basis: Basis) -> tuple[float, list[int]]:
    """The least cost along the path, in units of twice the log likelihood, and its terms."""
    totals = basis.degrees.sum(dim=1).cpu()
    prices = (2 * totals.bincount().cumsum(dim=0).double().log())[totals].tolist()
    if _RUNS_PER_TERM * len(basis) <= len(problem.y) and len(basis) <= _MOST_DENSE:
        fit = LinearFit(problem.design)
        error = float((fit.residual(problem.y) / fit.slack.clamp_min(1e-8)).square().sum()) / (problem.scatter or 1.0)
        whole = len(problem.y) * math.log(max(error, 1e-24)) + _DENSE_PRICE * len(basis)
    else:
        whole = math.inf

    def cost(error: float, terms: list[int]) -> float:
        return len(problem.y) * math.log(max(error, 1e-24)) + sum(prices[term] for term in terms)

    best = cheapest_set(lars_walk, problem, False, 11, cost)
    assert best.error is not None
    return (best.error, list(best.order)) if best.error <= whole else (whole, list(range(len(basis))))
