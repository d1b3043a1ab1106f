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
from torchpce.gp.conditioning import Conditioned
from torchpce.gp.evidence import Evidence, State
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.search import best_hyperparameters
from torchpce.gp.spectrum import SCALE_FREEDOM
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.regression import Solution

# A longer ranking is tried at this many lengths, in geometric steps.
_MOST_TRIED = 24


@dataclass(frozen=True)
class Trend:
    """An evidence with its trend, its best free vector, its error, and the process variance that the folds call for."""

    evidence: Evidence
    free: Tensor
    error: float
    variance: Tensor | None


class _FoldDesign(NamedTuple):
    """A fold's rows, and the design matrix of its own ranking at all runs."""

    kept: Tensor
    held: Tensor
    design: Tensor


def choose_trend(evidences: Sequence[Evidence], search: Search, found: Found, optimal: bool, by_folds: bool) -> Trend:
    """The best of the kernels with all of the ranking or, if ``optimal``, with its best leading part."""
    x = evidences[0].x
    ranked = _ranked(found.basis, found.solution, len(x))
    folds = _fold_designs(search, found, x) if by_folds else []
    sizes = _trend_sizes(len(ranked)) if optimal else [len(ranked)]
    means = [PCEMean(Basis(ranked.inputs, indices=ranked.indices.cpu()[:size]).to(x.device)) for size in sizes]
    tried = []
    for plain in evidences:
        free = None
        for mean in progress(means, "Trends"):
            evidence = plain.with_trend(mean)
            free = best_hyperparameters(evidence, start=free).x  # Each fit starts where the last one ended.
            state = evidence.state(free)
            variance = None
            if folds:
                error, variance = _held_out(state, folds, len(mean.basis) / len(ranked))
            else:
                error = float(evidence.leave_one_out(state.conditioned)[0].square().mean())
            tried.append(Trend(evidence, free, math.inf if math.isnan(error) else error, variance))
    return min(tried, key=lambda trend: trend.error)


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


def _held_out(state: State, folds: list[_FoldDesign], share: float) -> tuple[float, Tensor]:
    """The error on the folds, each with this share of its ranking, and the variance that standardises it."""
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
    return float(errors.mean()), variance[None].clamp_min(1e-300)
