"""Least angle regression, LARS (Efron et al. 2004), and the lasso, in the hybrid form of Lüthen et al. (2021)."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from torchpce.solvers.greedy import GreedySolver, largest_entry
from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.regression import Regression, Solution

# Once the correlations have fallen by this factor, they are rounding.
_ROUNDING = 1e-14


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

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs([tp.Uniform(-1, 1)] * 3)
        >>> design = tp.Basis(inputs, degree=4)(inputs.sample(25, random_state=0))  # 35 terms, from 25 runs.
        >>> solution = tp.solvers.lars(design, 1 + 2 * design[:, 3] - design[:, 20])
        >>> (solution.coefficients.abs() > 0.01).nonzero().flatten()
        tensor([ 0,  3, 20])
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    solver = LASSO if lasso else LARS
    return solver.solve(problem, selection, random_state)


def lars_walk(problem: Regression, lasso: bool = False) -> Iterator[GrowingFactor]:
    """The sets of least angle regression, or those along the lasso's path."""
    factor = GrowingFactor(problem, min(problem.design.shape))
    yield factor
    path = _EquiangularPath(factor, lasso)
    floor = _ROUNDING * path.level if problem.scatter else math.inf
    for _ in range(8 * factor.most):  # Rounding can make the lasso cycle.
        if path.level <= floor or (factor.is_full and not lasso):
            return
        step, entering = path.next_entry()
        leaving = None
        if lasso and len(factor.active) > problem.forced_terms:
            step, leaving = path.move_coefficients(step)
        if path.level - step <= floor:
            return
        path.lower_level(step)
        if leaving is not None:
            path.remove(leaving)
            yield factor
        elif path.add(entering):
            yield factor


LARS = GreedySolver(lars_walk)
LASSO = GreedySolver(partial(lars_walk, lasso=True), drops_terms=True)


class _EquiangularPath:
    """The fit moves along a vector that has unit correlation, up to sign, with each active column.

    Their common correlation with the residual falls, and the next column is the one that catches up with it first.

    Attributes:
        level: That common correlation.
        gaps: ``(2, terms)`` how far below it each column's correlation is, and that of its negative.
        rates: ``(2, terms)`` how fast those gaps close.
        direction: The vector, as weights on the rows of the factor's ``q``.
        coefficients: Those of the active columns, which only the lasso follows.
    """

    def __init__(self, factor: GrowingFactor, lasso: bool) -> None:
        self.factor = factor
        self.problem = factor.problem
        self.lasso = lasso
        scales = self.problem.scales
        self.host_scales: list[float] = scales.tolist()
        self.signed_scales = torch.stack([scales, -scales])

        correlations = self.signed_scales * self.problem.correlate(factor.residual())
        self.level = float(correlations.max())
        self.gaps = torch.where(scales > 0, self.level - correlations, math.inf)
        self.rates = torch.ones_like(self.signed_scales)
        self.direction = [0.0] * len(factor.active)
        self.coefficients = scales.new_zeros(len(factor.active))

    def next_entry(self) -> tuple[float, int]:
        """How far the level falls until a gap closes, and that gap's place in the flattened ``gaps``."""
        speeds = self.rates / self.gaps.clamp_(min=1e-300)
        speed, place = largest_entry(speeds.view(-1))
        if speed > 0 and not self.factor.is_full:
            return min(1 / speed, self.level), place
        return self.level, place

    def move_coefficients(self, step: float) -> tuple[float, int | None]:
        """Move them by a step, or only until one reaches zero. Returns the step taken, and the place of that one."""
        forced = self.problem.forced_terms
        motion = self.factor.solve(self.gaps.new_tensor(self.direction))
        speeds = torch.where(self.coefficients != 0, -motion / self.coefficients, 0.0)
        speed, place = largest_entry(speeds[forced:])
        leaving = None
        if speed * step > 1:
            step = 1 / speed
            leaving = forced + place
        self.coefficients = self.coefficients + step * motion
        return step, leaving

    def lower_level(self, step: float) -> None:
        """Let the common correlation fall by a step."""
        self.gaps.sub_(self.rates, alpha=step)
        self.level -= step

    def add(self, place: int) -> bool:
        """Take in the column whose gap has closed, unless it depends on the active ones. Returns whether it came in."""
        factor = self.factor
        side, term = divmod(place, len(self.host_scales))
        rate = float(self.rates[side, term])
        self.gaps.select(1, term).fill_(math.inf)
        if not factor.append(term):
            return False
        sign = 1 if side == 0 else -1
        weight = sign * rate / (self.host_scales[term] * factor.length)
        self.direction.append(weight)
        self.rates.addcmul_(self.signed_scales, self.problem.correlate(factor.newest), value=-weight)
        if self.lasso:
            self.coefficients = torch.nn.functional.pad(self.coefficients, (0, 1))
        return True

    def remove(self, place: int) -> None:
        """Drop an active column, and find the direction that has the same products with the others."""
        factor = self.factor
        k = len(factor.active)
        term = factor.active[place]
        products = factor.lower[:k, :k] @ self.gaps.new_tensor(self.direction)
        kept = [j for j in range(k) if j != place]

        factor.remove(place)
        lower = factor.lower[: k - 1, : k - 1]
        direction = torch.linalg.solve_triangular(lower, products[kept, None], upper=False)[:, 0]
        self.direction = direction.tolist()
        self.coefficients = self.coefficients[kept]
        self.rates = 1 - self.signed_scales * self.problem.correlate(direction @ factor.q[: k - 1])
        # It still ties on the side where it left.
        self.gaps[:, term] = self.level - self.level * products[place] * self.signed_scales[:, term]
