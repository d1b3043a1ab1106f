"""Hybrid LARS and orthogonal matching pursuit (Lüthen et al. 2021, algorithms 2 to 4).

Both compare columns after centring and scaling them. Each walk yields one growing factor, at
its start and after every change.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchpce.core.errors import check_choice
from torchpce.solvers.cross_validation import by_folds
from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.regression import EXACT, Path, Regression, Solution

SELECTIONS = ("corrected-loo", "loo", "kfold")
# Once the correlations have fallen by this factor, they are rounding.
_ROUNDING = 1e-14
Walk = Callable[[Regression], Iterator[GrowingFactor]]


def lars(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    lasso: bool = False,
    selection: str = "corrected-loo",
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """Hybrid LARS: least angle regression orders the terms, and least squares fits the best leading set.

    Args:
        design: ``(n, terms)``.
        y: ``(n,)``.
        sample_weight: ``(n,)`` factors on the squared residuals.
        lasso: Whether a term leaves when its coefficient crosses zero, which gives the lasso's path.
        selection: What chooses the set: ``"corrected-loo"``, ``"loo"`` or ``"kfold"``.
        intercept: Whether column 0 is the constant, and in every model.
        random_state: Seeds the folds.
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    return _select(lasso_walk if lasso else lars_walk, problem, selection, random_state)


def omp(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    selection: str = "corrected-loo",
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """Orthogonal matching pursuit: add the term most correlated with the residual. Arguments as for ``lars``."""
    return _select(omp_walk, Regression.of(design, y, sample_weight, intercept), selection, random_state)


def omp_walk(problem: Regression) -> Iterator[GrowingFactor]:
    """The sets of orthogonal matching pursuit."""
    factor, scales = GrowingFactor(problem, min(problem.design.shape)), problem.scales.clone()
    yield factor
    residual = factor.residual()
    while len(factor.active) < factor.most and float(residual.dot(residual)) > EXACT * problem.scatter > 0:
        scores = problem.correlate(residual).mul_(scales).abs_()
        while True:
            score, term = _largest(scores)
            if not score > 0:
                return
            scales[term] = 0
            if factor.append(term):
                break
            scores[term] = 0
        new = factor.q[len(factor.active) - 1]
        residual = residual.addcmul(new, new.dot(residual), value=-1)
        yield factor


def lars_walk(problem: Regression, lasso: bool = False) -> Iterator[GrowingFactor]:
    """The sets of least angle regression (Efron et al. 2004).

    The fit moves along ``direction @ q``, which has unit correlation, up to sign, with each active column, and their
    common correlation ``level`` falls. ``gaps`` holds how far below it every column's is, then its negative's, and
    ``rates`` how fast those gaps close. The next column is the one whose gap closes first.
    """
    factor, scales = GrowingFactor(problem, min(problem.design.shape)), problem.scales
    yield factor
    signed, terms = torch.stack([scales, -scales]), len(scales)
    correlations = signed * problem.correlate(factor.residual())
    level, factors = float(correlations.max()), scales.tolist()
    floor = _ROUNDING * level if problem.scatter else math.inf
    gaps, rates = torch.where(scales > 0, level - correlations, math.inf), torch.ones_like(signed)
    direction, position = [0.0] * len(factor.active), scales.new_zeros(len(factor.active))
    for _ in range(8 * factor.most):  # Rounding can make the lasso cycle.
        k = len(factor.active)
        if level <= floor or (k == factor.most and not lasso):
            return
        speed, place = _largest((rates / gaps.clamp_(min=1e-300)).view(-1))
        step, leaving = min(1 / speed, level) if speed > 0 and k < factor.most else level, None
        if lasso and k > problem.intercept:
            motion = factor.solve(scales.new_tensor(direction))
            speed, first = _largest(torch.where(position != 0, -motion / position, 0.0)[problem.intercept :])
            if speed * step > 1:
                step, leaving = 1 / speed, first + problem.intercept
            position = position + step * motion
        if level - step <= floor:
            return
        gaps, level = gaps.sub_(rates, alpha=step), level - step
        if leaving is None:
            side, term = divmod(place, terms)
            rate, gaps[:, term] = float(rates[side, term]), math.inf
            if not factor.append(term):
                continue
            direction.append((1 - 2 * side) * rate / (factors[term] * factor.length))
            rates = rates.addcmul_(signed, problem.correlate(factor.q[k]), value=-direction[-1])
            position = torch.nn.functional.pad(position, (0, 1)) if lasso else position
        else:
            term, targets = factor.active[leaving], factor.lower[:k, :k] @ scales.new_tensor(direction)
            kept = [j for j in range(k) if j != leaving]
            factor.remove(leaving)
            lower = factor.lower[: k - 1, : k - 1]
            moved = torch.linalg.solve_triangular(lower, targets[kept, None], upper=False)[:, 0]
            direction, position = moved.tolist(), position[kept]
            rates = 1 - signed * problem.correlate(moved @ factor.q[: k - 1])
            # It still ties on the side where it left.
            gaps[:, term] = level - level * targets[leaving] * signed[:, term]
        yield factor


def lasso_walk(problem: Regression) -> Iterator[GrowingFactor]:
    """The sets along the lasso's path."""
    return lars_walk(problem, lasso=True)


def by_loo(walk: Walk, problem: Regression, corrected: bool = True) -> Solution:
    """The set of least leave-one-out error. The walk stops once a tenth of its length has brought no gain."""
    return cheapest_set(walk, problem, corrected, max(12, min(problem.design.shape) // 10), lambda error, _: error)


def cheapest_set(
    walk: Walk, problem: Regression, corrected: bool, patience: int, cost: Callable[[float, list[int]], float]
) -> Solution:
    """The set whose ``cost``, of its leave-one-out error and its terms, is least; that cost is the ``error``.

    Sets that only grow are judged in batches: as many as the patience would wait for in any case.
    """
    steps, best, since = walk(problem), None, 0
    factor = next(steps)
    if not factor.active:  # Without an intercept, the empty set competes too.
        best = Solution(factor.coefficients(), cost(float(problem.scatter > 0), []))
    least = None if best is None else best.error
    while True:
        found, exact, sizes = None, False, factor.loo_errors(corrected)
        for size, error, exact in sizes[-1:] if walk is lasso_walk else sizes:
            value, since = cost(error, factor.active[:size]), since + 1
            if least is None or value < least:
                least, found, since = value, size, 0
            if exact:
                break
        if found is not None:
            best = Solution(factor.coefficients(found), least, tuple(factor.active[:found]))
        if exact or since >= patience or not list(islice(steps, 1 if walk is lasso_walk else patience - since)):
            assert best is not None
            return best


def every_step(walk: Walk) -> Path:
    """A walk as a path of least-squares solutions."""
    return lambda problem: (Solution(factor.coefficients(), order=tuple(factor.active)) for factor in walk(problem))


def _select(walk: Walk, problem: Regression, selection: str, random_state: int) -> Solution:
    if check_choice("selection", selection, SELECTIONS) == "kfold":
        return by_folds(every_step(walk), problem, 5, max(12, len(problem.y) // 10), random_state)
    return by_loo(walk, problem, corrected=selection == "corrected-loo")


def _largest(values: Tensor) -> tuple[float, int]:
    value, place = values.max(dim=0)
    return float(value), int(place)
