"""Choosing PC-Kriging's trend from a LARS ranking, and measuring the choice on runs that the ranking never saw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.expansion import Basis
from torchpce.expansion.unit_field import SCALE_FREEDOM
from torchpce.gp.conditioning import Conditioned
from torchpce.gp.likelihood import Factorization, MarginalLikelihood
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.search import best_hyperparameters
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.regression import Solution

# A longer ranking is tried at this many lengths, in geometric steps.
_MOST_TRIED = 24


@dataclass(frozen=True)
class Trend:
    """A marginal likelihood with its trend, its best raw vector, and what runs left out say of it.

    Attributes:
        squares: ``(n,)`` their squared errors.
        variance: The process variance that the folds call for, if there are folds.
    """

    likelihood: MarginalLikelihood
    raw_parameters: Tensor
    squares: Tensor
    variance: Tensor | None

    @property
    def error(self) -> float:
        """The mean of the squares."""
        return float(self.squares.mean().nan_to_num(math.inf, math.inf))


class _FoldDesign(NamedTuple):
    """A fold's rows, and the design matrix of its own ranking at all runs."""

    kept: Tensor
    held: Tensor
    design: Tensor


def choose_trend(
    likelihoods: Sequence[MarginalLikelihood], search: Search, found: Found, optimal: bool, by_folds: bool
) -> Trend:
    """The best of the kernels with all of the ranking or, if ``optimal``, with its best leading part.

    The same folds chose the ranking's basis, and flatter it. So it must clearly beat a constant trend there.
    """
    x = likelihoods[0].x
    ranked = _ranked(found.basis, found.solution, len(x))
    folds = _fold_designs(search, found, x) if by_folds else []
    sizes = _trend_sizes(len(ranked)) if optimal else [len(ranked)]
    if by_folds:
        sizes = sorted({1, *sizes})
    means = [PCEMean(Basis(ranked.inputs, indices=ranked.indices.cpu()[:size]).to(x.device)) for size in sizes]
    tried = []
    for plain in likelihoods:
        raw_parameters = None
        for mean in progress(means, "Trends"):
            likelihood = plain.with_trend(mean)
            # Along a ranking, each fit starts where the last one ended.
            raw_parameters = best_hyperparameters(likelihood, start=raw_parameters if optimal else None).x
            state = likelihood.factorize(raw_parameters)
            variance = None
            if folds:
                squares, variance = _held_out(state, folds, len(mean.basis) / len(ranked))
            else:
                squares = likelihood.leave_one_out(state.conditioned)[0][:, 0].square()
            tried.append(Trend(likelihood, raw_parameters, squares, variance))
    best = min(tried, key=lambda trend: trend.error)
    if not by_folds:
        return best
    constant = min(tried[:: len(sizes)], key=lambda trend: trend.error)
    return constant if _is_within_standard_error(constant, best) else best


def _is_within_standard_error(trend: Trend, best: Trend) -> bool:
    excess = trend.squares - best.squares
    return bool(excess.mean() < excess.std() / math.sqrt(len(excess)))


def _trend_sizes(longest: int) -> list[int]:
    if longest <= _MOST_TRIED:
        return list(range(1, longest + 1))
    return sorted({round(size) for size in np.geomspace(1, longest, _MOST_TRIED)})


def _ranked(basis: Basis, solution: Solution, runs: int) -> Basis:
    """The active terms in the order of their entry, leaving the process two degrees of freedom."""
    order = list(solution.order[: max(1, runs - 2)])
    return Basis(basis.inputs, indices=basis.indices.cpu()[order]).to(basis.rows.device)


def _fold_designs(search: Search, found: Found, x: Tensor) -> list[_FoldDesign]:
    trial = search.trial_of(found)
    return [
        _FoldDesign(kept, held, _ranked(basis, solution, len(kept))(x))
        for (kept, held), basis, solution in zip(search.folds, trial.bases[:-1], trial.result.solutions, strict=True)
    ]


def _held_out(state: Factorization, folds: list[_FoldDesign], share: float) -> tuple[Tensor, Tensor]:
    """The squared errors on the folds, each with this share of its ranking, and the variance that standardises them."""
    matrix = state.matrix
    y = state.conditioned.y
    squares = []
    relative_variances = []
    for kept, held, design in folds:
        trend = design[:, : max(1, round(share * design.shape[1]))]
        conditioned = Conditioned(matrix[kept][:, kept], y[kept], trend[kept])
        cross = matrix[kept][:, held]
        predicted = trend[held] @ conditioned.trend_coefficients(y[kept]) + cross.T @ conditioned.weights
        squares.append((y[held] - predicted)[:, 0].square())
        relative_variances.append(conditioned.variance(matrix.diagonal()[held], cross, trend[held].T))
    errors = torch.cat(squares)
    standardised = errors / torch.cat(relative_variances).clamp_min(1e-15)
    # Errors have heavy tails, which a few runs miss: take the variance of Student's t at this scale.
    variance = standardised.mean() * SCALE_FREEDOM / (SCALE_FREEDOM - 2)
    return errors, variance[None].clamp_min(1e-300)
