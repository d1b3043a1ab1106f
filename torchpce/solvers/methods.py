"""``Method``: a solver, by name or a user's own, in the form that the search takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torchpce.core.arrays import as_tensor
from torchpce.solvers import fast_laplace, greedy
from torchpce.solvers.least_squares import ols
from torchpce.solvers.regression import Path, Regression, Solution
from torchpce.solvers.spgl1 import PATIENCE as SPGL1_PATIENCE
from torchpce.solvers.spgl1 import spgl1_path
from torchpce.solvers.subspace_pursuit import sp_by_loo, sp_path

SOLVERS = ("ols", "lars", "lasso", "omp", "sp", "bcs", "spgl1")


@dataclass(frozen=True)
class Method:
    """A solver for the search. With ``patience``, folds also choose its step; without, it has just one.

    A ``dense`` solver keeps every term, and so needs more runs than terms.
    """

    name: str
    path: Path = field(compare=False)  # A copy that comes back from another process is still equal.
    patience: int = 0
    dense: bool = False


def make_method(solver: str | Callable[..., Any], selection: str | None = None) -> Method:
    """A solver by name, or a user's callable."""
    if callable(solver):
        return Method(getattr(solver, "__name__", "custom"), lambda problem: iter([_call(solver, problem)]))
    if solver == "ols":
        return Method(solver, lambda problem: iter([ols(problem.design, problem.y)]), dense=True)
    if solver == "bcs":
        return Method(solver, fast_laplace.bcs_path, fast_laplace.PATIENCE)
    if solver == "spgl1":
        return Method(solver, spgl1_path, SPGL1_PATIENCE)
    if solver == "sp":
        if selection == "kfold":
            return Method(solver, sp_path, 10)
        return Method(solver, lambda problem: iter([sp_by_loo(problem)]))
    walk = {"lars": greedy.lars_walk, "lasso": greedy.lasso_walk, "omp": greedy.omp_walk}[solver]
    if selection == "kfold":
        return Method(solver, greedy.every_step(walk), 20)
    return Method(solver, lambda problem: iter([greedy.by_loo(walk, problem, corrected=selection != "loo")]))


def _call(solver: Callable[..., Any], problem: Regression) -> Solution:
    result = solver(problem.design.clone(), problem.y.clone())
    if isinstance(result, Solution):
        return result
    coefficients = as_tensor(result, "The solver's result", problem.y.device).detach().flatten()
    if len(coefficients) != problem.design.shape[1] or not coefficients.isfinite().all():
        raise ValueError(
            f"A solver must return one finite coefficient for each of the {problem.design.shape[1]} terms; "
            f"got {len(coefficients)} numbers."
        )
    return Solution(coefficients)
