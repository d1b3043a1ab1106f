"""Orthogonal matching pursuit, OMP (Lüthen et al. 2021)."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchpce.solvers.greedy import GreedySolver, largest_entry
from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.regression import Regression, Solution


def omp(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    selection: str = "corrected-loo",
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """Orthogonal matching pursuit: add the term most correlated with the residual. Arguments as for ``lars``.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs([tp.Uniform(-1, 1)] * 3)
        >>> design = tp.Basis(inputs, degree=4)(inputs.sample(25, random_state=0))  # 35 terms, from 25 runs.
        >>> solution = tp.solvers.omp(design, 1 + 2 * design[:, 3] - design[:, 20])
        >>> (solution.coefficients.abs() > 0.01).nonzero().flatten()
        tensor([ 0,  3, 20])
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    return OMP.solve(problem, selection, random_state)


def omp_walk(problem: Regression) -> Iterator[GrowingFactor]:
    """The sets of orthogonal matching pursuit."""
    factor = GrowingFactor(problem, min(problem.design.shape))
    scales = problem.scales.clone()
    yield factor
    residual = factor.residual()
    while not factor.is_full and not problem.is_exact(float(residual.dot(residual))):
        scores = problem.correlate(residual).mul_(scales).abs_()
        if not _append_best(factor, scores, scales):
            return
        residual = residual.addcmul(factor.newest, factor.newest.dot(residual), value=-1)
        yield factor


def _append_best(factor: GrowingFactor, scores: Tensor, scales: Tensor) -> bool:
    """Add the independent column of highest score, and return whether there was one.

    Each column that is tried has its entry of ``scales`` set to 0, so that it never comes up again.
    """
    while True:
        score, term = largest_entry(scores)
        if not score > 0:
            return False
        scales[term].zero_()
        if factor.append(term):
            return True
        scores[term] = 0


OMP = GreedySolver(omp_walk)
