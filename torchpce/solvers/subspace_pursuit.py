"""Subspace pursuit (Lüthen et al. 2021, algorithm 5)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_choice, check_count
from torchpce.core.linalg import least_squares
from torchpce.solvers.cross_validation import by_folds, one_by_one
from torchpce.solvers.greedy import SELECTIONS
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import EXACT, Regression, Solution

_SIZES = 10
_MOST_SWAPS = 100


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
        selection: What chooses among those: ``"loo"``, as in the survey, ``"corrected-loo"`` or ``"kfold"`` (4 folds).

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs([tp.Uniform(-1, 1)] * 3)
        >>> design = tp.Basis(inputs, degree=4)(inputs.sample(25, random_state=0))  # 35 terms, from 25 runs.
        >>> solution = tp.solvers.subspace_pursuit(design, 1 + 2 * design[:, 3] - design[:, 20])
        >>> (solution.coefficients.abs() > 0.01).nonzero().flatten()
        tensor([ 0,  3, 20])
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    check_choice("selection", selection, SELECTIONS)
    corrected = selection != "loo"
    if sparsity is not None:
        size = min(check_count("sparsity", sparsity), _largest_size(problem))
        return _solution_of_size(problem, size, corrected)
    if selection != "kfold":
        return sp_by_loo(problem, corrected)
    return by_folds(one_by_one(sp_path), problem, folds=4, patience=_SIZES, random_state=random_state)


def sp_path(problem: Regression, corrected: bool = True) -> Iterator[Solution]:
    """The solutions at ten sizes, evenly spaced up to the largest."""
    spaced = np.linspace(0, _largest_size(problem), _SIZES + 1)[1:]
    solution = problem.empty()
    previous_size = 0
    for size in np.ceil(spaced).astype(int).tolist():
        if size > previous_size:
            solution = _solution_of_size(problem, size, corrected)
        else:  # A copy, since the folds take the same object twice for the end of a path.
            solution = Solution(solution.coefficients, solution.error)
        previous_size = size
        yield solution


def sp_by_loo(problem: Regression, corrected: bool) -> Solution:
    """The size of least leave-one-out error; of several exact fits, the smallest."""

    def error_above_rounding(solution: Solution) -> float:
        return math.inf if solution.error is None else max(solution.error, EXACT)

    return min(sp_path(problem, corrected), key=error_above_rounding)


def _largest_size(problem: Regression) -> int:
    """Twice the size must fit in the runs. The survey also halves the terms, which a small basis can't afford."""
    if not problem.scatter:
        return 0
    free_runs = len(problem.y) - problem.forced_terms
    return min(free_runs // 2, problem.usable_terms)


def _solution_of_size(problem: Regression, size: int, corrected: bool) -> Solution:
    """Half the set can change at each step, so a blocked factorisation beats updating column by column."""
    design = problem.design
    y = problem.y
    scales = problem.scales
    forced = torch.zeros(problem.forced_terms, dtype=torch.long, device=y.device)

    def weights_and_residual(terms: Tensor) -> tuple[Tensor, Tensor]:
        columns = design[:, torch.cat([forced, terms])]
        weights = least_squares(columns, y[:, None])[:, 0]
        return weights[len(forced) :], y - columns @ weights

    active = forced[:0]
    residual = problem.centre(y)
    least_sum = math.inf
    for _swap in range(_MOST_SWAPS):
        # Add as many terms again, by their correlation with the residual. A score of -1 bars a term.
        correlations = (residual @ design * scales).abs()
        scores = torch.where(scales > 0, correlations, -1.0).index_fill(0, active, -1.0)
        best_scores, added = scores.topk(size)
        trial = torch.cat([active, added[best_scores >= 0]])
        if len(trial) > size:  # Keep those that weigh most in a joint fit.
            weights, _ = weights_and_residual(trial)
            importance = weights.abs() / scales[trial]
            trial = trial[importance.topk(size).indices]

        _, trial_residual = weights_and_residual(trial)
        sum_of_squares = float(trial_residual @ trial_residual)
        if not sum_of_squares < least_sum * (1 - 1e-10):
            break
        active = trial
        residual = trial_residual
        least_sum = sum_of_squares

    terms = torch.cat([forced, active])
    fit = LinearFit(design[:, terms])
    coefficients = problem.zero_coefficients().index_copy(0, terms, fit.coefficients(y))
    return Solution(coefficients, problem.relative_error(fit.loo_error(y, corrected)))
