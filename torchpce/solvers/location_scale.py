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
from torchpce.solvers.candidates import MOST_ENTRIES, Designs, Shape, Space
from torchpce.solvers.lars import LARS
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import Regression

#: More runs support more terms, so a search's time would outgrow them. It sees this many, and the fit sees all.
MOST_SEARCHED = 6000
_MOST_DEGREE = 20
_MOST_TERMS = 2000
# Degrees without a gain that end a climb.
_PATIENCE = 3
# A whole truncation competes if it has this many runs for each term and no more terms than this, at this price a term.
_RUNS_PER_TERM = 8
_MOST_DENSE = 200
_DENSE_PRICE = 1.0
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


@dataclass(frozen=True)
class _Selection:
    """Some columns of a design matrix, and their cost in units of twice the log likelihood."""

    terms: list[int]
    cost: float


def fit_location_scale(designs: Designs, y: Tensor, space: Space) -> LocationScale:
    """Fit the mean, then the variance of its residuals, then both again with the runs weighted by that variance."""
    inputs = designs.inputs
    shuffled = np.random.default_rng(0).permutation(len(y))
    rows = torch.from_numpy(np.sort(shuffled[:MOST_SEARCHED])).to(y.device)
    searched = designs if len(rows) == len(y) else Designs(inputs, designs.x[rows], designs.weights[rows])
    keeps_linear_terms = len(y) >= _RUNS_PER_LINEAR_TERM * len(inputs) and space.degrees != (0,)

    ones = torch.ones_like(y)
    factors = ones
    for _round in range(2):
        indices = _best_indices(searched, y[rows], factors[rows], space)
        if keeps_linear_terms:
            indices = torch.cat([indices, Basis(inputs, 1).indices]).unique(dim=0)
        mean, left_out = _curve_and_residuals(designs, y, factors, indices)

        relative_squares = left_out.square() / left_out.square().mean().clamp_min(1e-300)
        # The offset keeps a residual near 0 from counting as an outlier.
        log_squares = (relative_squares + 0.02 / factors**4).log()
        indices = _best_indices(searched, log_squares[rows], ones[rows], space)
        log_variance, _ = _curve_and_residuals(designs, log_squares, ones, indices)

        at_runs = log_variance(designs.x)
        log_precisions = (at_runs.mean() - at_runs).clamp(-4, 4)
        # Half the efficient exponent: the full one neglects the noisy regions, where a truncated mean then goes wrong.
        factors = (0.25 * log_precisions).exp()
    return LocationScale(mean, log_variance, left_out)


def _curve_and_residuals(designs: Designs, y: Tensor, factors: Tensor, indices: Tensor) -> tuple[Curve, Tensor]:
    """Least squares on some terms, with ``(n,)`` factors on the rows, and its ``(n,)`` leave-one-out residuals."""
    basis = Basis(designs.inputs, indices=indices).to(y.device)
    fit = LinearFit(designs.matrix(basis) * factors[:, None])
    roots = factors * designs.roots
    weighted = y * roots
    curve = Curve(basis, fit.coefficients(weighted))
    return curve, fit.loo_residuals(weighted, least_slack=1e-3) / roots


def _best_indices(designs: Designs, y: Tensor, factors: Tensor, space: Space) -> Tensor:
    """``(terms, d)`` the multi-indices of the best set along the LARS paths of rising truncations."""
    n, d = designs.x.shape
    weighted = y * factors * designs.roots
    shapes = space.shapes(d)[:3] if space.only is None else [Shape(space.only.q_norm)]
    most_terms = min(_MOST_TERMS, MOST_ENTRIES / n)
    indices = torch.zeros(1, d, dtype=torch.long, device="cpu")
    least_cost = math.inf
    for shape in shapes:
        least_of_shape = math.inf
        misses = 0
        previous_terms = 0
        for degree in space.degrees or range(1, _MOST_DEGREE + 1):
            truncation = shape.at(degree)
            terms = designs.count(truncation)
            is_too_large = previous_terms > 0 and terms > most_terms  # The first degree is tried at any size.
            if misses == _PATIENCE or is_too_large:
                break
            if terms > previous_terms:
                basis = designs.basis(truncation)
                problem = Regression(designs.matrix(basis) * factors[:, None], weighted)
                selection = _cheapest_selection(problem, basis)
                misses = 0 if selection.cost < least_of_shape - 1 else misses + 1
                least_of_shape = min(least_of_shape, selection.cost)
                if selection.cost < least_cost:
                    least_cost = selection.cost
                    indices = basis.indices.cpu()[selection.terms]
            previous_terms = terms
    return indices


def _cheapest_selection(problem: Regression, basis: Basis) -> _Selection:
    """The cheapest set along the LARS path, or the whole basis if that is cheaper."""
    n = len(problem.y)
    total_degrees = basis.total_degrees.cpu()
    terms_up_to_degree = total_degrees.bincount().cumsum(dim=0).double()
    prices = (2 * terms_up_to_degree.log())[total_degrees].tolist()

    def misfit(error: float) -> float:
        return n * math.log(max(error, 1e-24))

    def cost(error: float, terms: list[int]) -> float:
        return misfit(error) + sum(prices[term] for term in terms)

    whole_cost = math.inf
    if _RUNS_PER_TERM * len(basis) <= n and len(basis) <= _MOST_DENSE:
        left_out = LinearFit(problem.design).loo_residuals(problem.y, least_slack=1e-8)
        error = problem.relative_error(float(left_out.square().sum()))
        whole_cost = misfit(error) + _DENSE_PRICE * len(basis)

    sparse = LARS.cheapest_set(problem, corrected=False, patience=11, cost=cost)
    assert sparse.error is not None
    if sparse.error <= whole_cost:
        return _Selection(list(sparse.order), sparse.error)
    return _Selection(list(range(len(basis))), whole_cost)
