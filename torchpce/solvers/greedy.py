"""What LARS and OMP share: choosing one of the sets of terms that a greedy solver walks through.

These are algorithms 2 to 4 of Lüthen et al. (2021). The solvers compare columns after centring and scaling them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from torch import Tensor

from torchpce.core.errors import check_choice
from torchpce.solvers.cross_validation import by_folds, one_by_one
from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.regression import Regression, Solution

SELECTIONS = ("corrected-loo", "loo", "kfold")
_LEAST_PATIENCE = 12

#: The cost of a set, from its relative leave-one-out error and its terms.
Cost = Callable[[float, list[int]], float]


@dataclass(frozen=True)
class GreedySolver:
    """A walk through sets of terms, and the ways to choose one of them.

    Attributes:
        walk: Yields one and the same growing factor, at its start and after every change.
        drops_terms: Whether a step may also remove a term.
    """

    walk: Callable[[Regression], Iterator[GrowingFactor]]
    drops_terms: bool = False

    def solve(self, problem: Regression, selection: str, random_state: int) -> Solution:
        """The set that one of the ``SELECTIONS`` chooses."""
        check_choice("selection", selection, SELECTIONS)
        if selection == "kfold":
            patience = max(_LEAST_PATIENCE, len(problem.y) // 10)
            return by_folds(one_by_one(self.path), problem, folds=5, patience=patience, random_state=random_state)
        return self.by_loo(problem, corrected=selection == "corrected-loo")

    def path(self, problem: Regression) -> Iterator[Solution]:
        """The least-squares solution on each set."""
        for factor in self.walk(problem):
            yield Solution(factor.coefficients(), order=tuple(factor.active))

    def by_loo(self, problem: Regression, corrected: bool = True) -> Solution:
        """The set of least leave-one-out error. The walk stops once a tenth of its length has brought no gain."""
        patience = max(_LEAST_PATIENCE, min(problem.design.shape) // 10)
        return self.cheapest_set(problem, corrected, patience, cost=lambda error, terms: error)

    def cheapest_set(self, problem: Regression, corrected: bool, patience: int, cost: Cost) -> Solution:
        """The set of least ``cost``, which becomes its ``error``.

        Sets that only grow are judged in batches: as many as the patience would wait for in any case.
        """
        steps = self.walk(problem)
        factor = next(steps)
        best = None
        least_cost = None
        if not factor.active:  # Without an intercept, the empty set competes too.
            empty_error = 1.0 if problem.scatter > 0 else 0.0
            least_cost = cost(empty_error, [])
            best = Solution(factor.coefficients(), least_cost)

        misses = 0
        while True:
            fits = factor.loo_errors(corrected)
            if self.drops_terms:  # After a removal, the leading parts are not sets that the walk went through.
                fits = fits[-1:]
            best_size = None
            is_exact = False
            for fit in fits:
                fit_cost = cost(fit.error, factor.active[: fit.size])
                if least_cost is None or fit_cost < least_cost:
                    least_cost = fit_cost
                    best_size = fit.size
                    misses = 0
                else:
                    misses += 1
                if fit.is_exact:
                    is_exact = True
                    break
            if best_size is not None:
                best = Solution(factor.coefficients(best_size), least_cost, tuple(factor.active[:best_size]))
            if is_exact or misses >= patience:
                break

            batch_size = 1 if self.drops_terms else patience - misses
            steps_taken = list(islice(steps, batch_size))
            if not steps_taken:
                break
        assert best is not None
        return best


def largest_entry(values: Tensor) -> tuple[float, int]:
    """The largest value of a vector and its place, on the host."""
    value, place = values.max(dim=0)
    return float(value), int(place)
