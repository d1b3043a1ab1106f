"""Subspace pursuit (Lüthen et al. 2021, algorithm 5)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_choice, check_count
from torchpce.core.linalg import least_squares
from torchpce.solvers.cross_validation import by_folds
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import EXACT, Regression, Solution

_SIZES = 10


def subspace_pursuit(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    sparsity: int | None = None,
    selection: str = "loo",
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """Keep a set of fixed size; swap terms in and out by batches until the residual stops falling.

    Args:
        design, y, sample_weight, intercept, random_state: As for ``lars``.
        sparsity: The number of terms besides the intercept. By default the best of ten.
        selection: What chooses among those: ``"loo"`` (corrected) or ``"kfold"`` (4 folds).
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    check_choice("selection", selection, ("loo", "kfold"))
    if sparsity is not None:
        return _pursue(problem, min(check_count("sparsity", sparsity), _largest(problem)))
    return sp_by_loo(problem) if selection == "loo" else by_folds(sp_path, problem, 4, _SIZES, random_state)


def sp_path(problem: Regression) -> Iterator[Solution]:
    """The solutions at ten sizes, evenly spaced up to the largest."""
    previous, solution = 0, problem.empty()
    for size in np.ceil(np.linspace(0, _largest(problem), _SIZES + 1)[1:]).astype(int).tolist():
        solution = _pursue(problem, size) if size > previous else Solution(solution.coefficients, solution.error)
        previous = size
        yield solution


def sp_by_loo(problem: Regression) -> Solution:
    """The size of least leave-one-out error; of several exact fits, the smallest."""
    return min(
        sp_path(problem), key=lambda solution: max(math.inf if solution.error is None else solution.error, EXACT)
    )


def _largest(problem: Regression) -> int:
    """Twice the size must fit in the runs. The survey also halves the terms, which a small basis can't afford."""
    usable = int((problem.inverse_norms > 0).sum()) if problem.scatter else 0
    return min((len(problem.y) - problem.intercept) // 2, usable)


def _pursue(problem: Regression, size: int) -> Solution:
    """Half the set can change at each step, so a blocked factorisation beats updating column by column."""
    design, y, scales = problem.design, problem.y, problem.scales
    forced = torch.zeros(int(problem.intercept), dtype=torch.long, device=y.device)

    def fit(terms: Tensor) -> tuple[Tensor, Tensor]:
        columns = design[:, torch.cat([forced, terms])]
        weights = least_squares(columns, y[:, None])[:, 0]
        return weights[len(forced) :], y - columns @ weights

    active, residual, best = forced[:0], problem.centre(y), math.inf
    for _ in range(100):
        scores = torch.where(scales > 0, (residual @ design * scales).abs(), -1.0).index_fill(0, active, -1.0)
        values, added = scores.topk(size)
        trial = torch.cat([active, added[values >= 0]])
        if len(trial) > size:
            trial = trial[(fit(trial)[0].abs() / scales[trial]).topk(size).indices]
        rest = fit(trial)[1]
        if not float(rest @ rest) < best * (1 - 1e-10):
            break
        active, residual, best = trial, rest, float(rest @ rest)
    terms = torch.cat([forced, active])
    final = LinearFit(design[:, terms])
    coefficients = y.new_zeros(design.shape[1]).index_copy(0, terms, final.coefficients(y))
    return Solution(coefficients, final.loo_error(y) / (problem.scatter or 1.0))
