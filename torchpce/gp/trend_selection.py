"""Choosing PC-Kriging's trend from a LARS ranking, and measuring the choice on runs that the ranking never saw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.expansion import Basis
from torchpce.gp.conditioning import Conditioned
from torchpce.gp.kriging import KrigingEvidence
from torchpce.gp.spectrum import SCALE_FREEDOM
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.regression import Solution

# A longer ranking is tried at this many lengths, in geometric steps.
_MOST_TRIED = 24


@dataclass(frozen=True)
class Trend:
    """A trend with its process, its error, and the process variance that the folds call for."""

    basis: Basis
    evidence: KrigingEvidence
    free: Tensor
    error: float
    variance: Tensor | None


def choose_trend(
    evidences: Sequence[KrigingEvidence], search: Search, found: Found, optimal: bool, by_folds: bool
) -> Trend:
    """The best of the kernels with all of the ranking or, if ``optimal``, with its best leading part."""
    x = evidences[0].x
    ranked = _ranked(found.basis, found.solution, len(x))
    design, folds = ranked(x), _fold_designs(search, found, x) if by_folds else []
    sizes = range(1, len(ranked) + 1) if optimal else [len(ranked)]
    if len(sizes) > _MOST_TRIED:
        sizes = sorted({round(size) for size in np.geomspace(1, len(ranked), _MOST_TRIED)})
    tried = []
    for evidence in evidences:
        free = None
        for size in progress(sizes, "Trends"):
            free = evidence.fit(design[:, :size], free)  # Each fit starts where the last one ended.
            matrix, y = evidence.matrix(free), evidence.y
            if folds:
                error, variance = _held_out(matrix, y, folds, size / len(ranked))
            else:
                error, variance = float(Conditioned(matrix, y, design[:, :size]).loo_residuals.square().mean()), None
            tried.append((math.inf if math.isnan(error) else error, size, evidence, free, variance))
    error, size, evidence, free, variance = min(tried, key=lambda each: each[0])
    return Trend(
        Basis(ranked.inputs, indices=ranked.indices.cpu()[:size]).to(x.device), evidence, free, error, variance
    )


def _ranked(basis: Basis, solution: Solution, runs: int) -> Basis:
    """The active terms in the order of their entry, leaving the process two degrees of freedom."""
    order = list(solution.order[: max(1, runs - 2)])
    return Basis(basis.inputs, indices=basis.indices.cpu()[order]).to(basis.rows.device)


def _fold_designs(search: Search, found: Found, x: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each fold's rows, and the design matrix of its own ranking."""
    trial = search.trial_of(found)
    return [
        (kept, held, _ranked(basis, solution, len(kept))(x))
        for (kept, held), basis, solution in zip(search.folds, trial.bases, trial.result.solutions, strict=True)
    ]


def _held_out(
    matrix: Tensor, y: Tensor, folds: list[tuple[Tensor, Tensor, Tensor]], share: float
) -> tuple[float, Tensor]:
    """The error on the folds, each with this share of its ranking, and the variance that standardises it."""
    squares, relative = [], []
    for kept, held, design in folds:
        trend = design[:, : max(1, round(share * design.shape[1]))]
        conditioned, cross = Conditioned(matrix[kept][:, kept], y[kept], trend[kept]), matrix[kept][:, held]
        predicted = trend[held] @ conditioned.trend_coefficients(y[kept]) + cross.T @ conditioned.weights
        squares.append((y[held] - predicted)[:, 0].square())
        relative.append(conditioned.variance(matrix.diagonal()[held], cross, trend[held].T).clamp_min(1e-15))
    errors = torch.cat(squares)
    # Errors have heavy tails, which a few runs miss: take the variance of Student's t at this scale.
    variance = (errors / torch.cat(relative)).mean() * SCALE_FREEDOM / (SCALE_FREEDOM - 2)
    return float(errors.mean()), variance[None].clamp_min(1e-300)
