"""``Method``: a solver, by name or a user's own, in the form that the search takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from torchpce.core.arrays import as_tensor
from torchpce.solvers.cross_validation import one_by_one
from torchpce.solvers.fast_laplace import PATIENCE as BCS_PATIENCE
from torchpce.solvers.fast_laplace import bcs_paths
from torchpce.solvers.lars import LARS, LASSO
from torchpce.solvers.least_squares import ols
from torchpce.solvers.omp import OMP
from torchpce.solvers.regression import Paths, Regression, Solution
from torchpce.solvers.spgl1 import PATIENCE as SPGL1_PATIENCE
from torchpce.solvers.spgl1 import spgl1_path
from torchpce.solvers.subspace_pursuit import sp_by_loo, sp_path

SOLVERS = ("ols", "lars", "lasso", "omp", "sp", "bcs", "spgl1")
#: The solvers that "auto" compares.
AUTO_SOLVERS = ("bcs", "lars", "omp", "sp")
_GREEDY = {"lars": LARS, "lasso": LASSO, "omp": OMP}
# A search solves many problems, and smaller gains in their log density than this don't show on the folds.
_BCS_TOLERANCE = 0.2


@dataclass(frozen=True)
class Method:
    """A solver for the search. With ``patience``, folds also choose its step; without, it has just one.

    A ``dense`` solver keeps every term, and so needs more runs than terms. A ``batched`` one solves one more
    problem at little cost.
    """

    name: str
    paths: Paths = field(compare=False)  # A copy that comes back from another process is still equal.
    patience: int = 0
    dense: bool = False
    batched: bool = False


def make_method(solver: str | Callable[..., object], selection: str | None = None) -> Method:
    """A solver by name, or a user's callable."""
    if callable(solver):
        name = getattr(solver, "__name__", "custom")
        return Method(name, _one_step(partial(_custom_solution, solver)))
    if solver == "ols":
        return Method(solver, _one_step(lambda problem: ols(problem.design, problem.y)), dense=True)
    if solver == "bcs":
        return Method(solver, partial(bcs_paths, tolerance=_BCS_TOLERANCE), patience=BCS_PATIENCE, batched=True)
    if solver == "spgl1":
        return Method(solver, one_by_one(spgl1_path), patience=SPGL1_PATIENCE)
    if solver == "sp":
        if selection == "kfold":
            return Method(solver, one_by_one(sp_path), patience=10)
        return Method(solver, _one_step(partial(sp_by_loo, corrected=selection != "loo")))
    greedy = _GREEDY[solver]
    if selection == "kfold":
        return Method(solver, one_by_one(greedy.path), patience=20)
    return Method(solver, _one_step(partial(greedy.by_loo, corrected=selection != "loo")))


def scout_of(automatic: list[Method]) -> Method:
    """Of the methods for ``AUTO_SOLVERS``, the one that walks the truncations."""
    return automatic[AUTO_SOLVERS.index("lars")]


def _one_step(solve: Callable[[Regression], Solution]) -> Paths:
    """The path of a solver that leaves the folds nothing to choose."""

    def path(problem: Regression) -> Iterator[Solution]:
        return iter([solve(problem)])

    return one_by_one(path)


def _custom_solution(solver: Callable[..., object], problem: Regression) -> Solution:
    """The checked result of a user's solver, which gets copies that it may change."""
    result = solver(problem.design.clone(), problem.y.clone())
    if isinstance(result, Solution):
        return result
    coefficients = as_tensor(result, "The solver's result", problem.y.device).detach().flatten()
    if len(coefficients) != problem.terms or not coefficients.isfinite().all():
        raise ValueError(
            f"A solver must return one finite coefficient for each of the {problem.terms} terms; "
            f"got {len(coefficients)} numbers."
        )
    return Solution(coefficients)
