"""Choosing a step of a solver's path on runs that the solver never saw."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_count
from torchpce.solvers.regression import EXACT, Path, Paths, Regression, Solution

#: Rows to fit, and rows held out.
Fold = tuple[Tensor, Tensor]

# A step counts as progress if it cuts the error by this factor.
_GAIN = 0.999


@dataclass(frozen=True)
class Validated:
    """A path's best step, its relative error, and each fold's solution and held-out residuals there.

    ``on_all_runs`` is the solution of the whole problem at that step, if it was walked beside the folds.
    """

    step: int
    error: float
    solutions: list[Solution]
    residuals: list[Tensor]
    on_all_runs: Solution | None = None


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


def validate(paths: Paths, problems: Sequence[Regression], folds: Sequence[Fold], patience: int) -> Validated:
    """Walk a path on all folds in step, until ``patience`` steps bring no gain.

    Args:
        paths: The solver.
        problems: The problem on all runs, once for each fold: each fold may have its own terms. One more is walked on
            all its runs.
        folds: The folds.
        patience: Steps to go on past the best.
    """
    count = len(folds)
    by_fold = list(zip(problems[:count], folds, strict=True))
    trainings = [problem.rows(kept) for problem, (kept, _) in by_fold]
    tests = [problem.rows(held) for problem, (_, held) in by_fold]
    scatter = sum(problem.scatter * len(held) / len(problem.y) for problem, (_, held) in by_fold)

    best = None
    last_progress = 0
    for step, solutions in enumerate(paths([*trainings, *problems[count:]])):
        residuals = [test.residual(solution.coefficients) for test, solution in zip(tests, solutions, strict=False)]
        sum_of_squares = float(torch.cat(residuals).square().sum().nan_to_num(math.inf))
        error = sum_of_squares / (scatter or 1.0)
        if best is not None and error < _GAIN * best.error:
            last_progress = step
        if best is None or error < best.error:
            best = Validated(step, error, solutions[:count], residuals, *solutions[count:])
        if step - last_progress >= patience or best.error < EXACT:
            break
    assert best is not None
    return best


def at_step(paths: Paths, problem: Regression, step: int) -> Solution:
    """A path's solution at a step, or its last."""
    steps = list(islice(paths([problem]), step + 1))
    return steps[-1][0]


def by_folds(paths: Paths, problem: Regression, folds: int, patience: int, random_state: int) -> Solution:
    """The solution on all runs at the step that k-fold cross-validation prefers."""
    sites = torch.arange(len(problem.y), device="cpu")
    split = make_folds(sites, folds, np.random.default_rng(random_state), problem.y.device)
    best = validate(paths, [problem] * len(split), split, patience)
    return replace(at_step(paths, problem, best.step), error=best.error)


def one_by_one(path: Path) -> Paths:
    """The paths of a solver that takes no batch."""
    return partial(_in_step, path)


def _in_step(path: Path, problems: Sequence[Regression]) -> Iterator[list[Solution]]:
    """Each problem's next solution, or its last once its path has ended, until all have."""
    walks = [path(problem) for problem in problems]
    current = [next(walk) for walk in walks]
    while True:
        yield current
        following = [next(walk, last) for walk, last in zip(walks, current, strict=True)]
        if all(new is old for new, old in zip(following, current, strict=True)):
            return
        current = following
