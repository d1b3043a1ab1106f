"""Choosing a step of a solver's path on runs that the solver never saw."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_count
from torchpce.solvers.regression import EXACT, Path, Regression, Solution

#: Rows to fit, and rows held out.
Fold = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Validated:
    """A path's best step, its relative error, and each fold's solution and held-out residuals there."""

    step: int
    error: float
    solutions: list[Solution]
    residuals: list[Tensor]


def make_folds(sites: Tensor, count: int, rng: np.random.Generator, device: torch.device) -> list[Fold]:
    """Random folds of runs with ``(n,)`` labels from 0. Runs with the same label stay together."""
    distinct = int(sites.max()) + 1
    count = min(check_count("folds", count, 2), distinct)
    if distinct == 1:  # A fold of a design of two points: nothing can be held out.
        rows = torch.arange(len(sites), device=device)
        return [(rows, rows)]
    fold_of_site = torch.from_numpy(rng.permutation(distinct) % count)
    fold_of_run = fold_of_site[sites]
    folds = []
    for fold in range(count):
        kept = (fold_of_run != fold).nonzero()[:, 0]
        held = (fold_of_run == fold).nonzero()[:, 0]
        folds.append((kept.to(device), held.to(device)))
    return folds


def validate(path: Path, problems: Iterable[Regression], folds: Sequence[Fold], patience: int) -> Validated:
    """Walk a path on all folds in step, until ``patience`` steps bring no gain.

    Args:
        path: The solver.
        problems: The problem on all runs, once for each fold: each fold may have its own terms.
        folds: The folds.
        patience: Steps to go on past the best.
    """
    walks = []
    tests = []
    scatter = 0.0
    for problem, (kept, held) in zip(problems, folds, strict=False):
        walks.append(path(problem.rows(kept)))
        tests.append(problem.rows(held))
        scatter += problem.scatter * len(held) / len(problem.y)

    best = None
    for step, solutions in enumerate(_in_step(walks)):
        residuals = [test.residual(solution.coefficients) for test, solution in zip(tests, solutions, strict=True)]
        sum_of_squares = float(torch.cat(residuals).square().sum().nan_to_num(math.inf))
        error = sum_of_squares / (scatter or 1.0)
        if best is None or error < best.error:
            best = Validated(step, error, solutions, residuals)
        if step - best.step >= patience or best.error < EXACT:
            break
    assert best is not None
    return best


def at_step(path: Path, problem: Regression, step: int) -> Solution:
    """A path's solution at a step, or its last."""
    solutions = list(islice(path(problem), step + 1))
    return solutions[-1]


def by_folds(path: Path, problem: Regression, folds: int, patience: int, random_state: int) -> Solution:
    """The solution on all runs at the step that k-fold cross-validation prefers."""
    sites = torch.arange(len(problem.y))
    split = make_folds(sites, folds, np.random.default_rng(random_state), problem.y.device)
    best = validate(path, [problem] * len(split), split, patience)
    solution = at_step(path, problem, best.step)
    return replace(solution, error=best.error)


def _in_step(walks: list[Iterator[Solution]]) -> Iterator[list[Solution]]:
    """Each walk's next solution, or its last once it has ended, until all have."""
    current = [next(walk) for walk in walks]
    while True:
        yield current
        following = [next(walk, last) for walk, last in zip(walks, current, strict=True)]
        if all(new is old for new, old in zip(following, current, strict=True)):
            return
        current = following
