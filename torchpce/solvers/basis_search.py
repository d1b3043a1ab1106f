"""Choosing a basis and a solver on outer folds.

Leave-one-out after term selection is optimistic, and more so the larger the basis. So bases and solvers are compared
on runs held out from the whole solver.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.expansion import Basis
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.candidates import MOST_ENTRIES, Designs, Space, Truncation
from torchpce.solvers.cross_validation import Fold, Validated, at_step, validate
from torchpce.solvers.methods import Method
from torchpce.solvers.neighbours import forward_neighbours
from torchpce.solvers.regression import Regression, Solution
from torchpce.solvers.truncations import GOOD_ENOUGH, MOST_DEGREE, NOTHING_FOUND, climb, optimism

# A grown basis counts as progress if it cuts the error by this factor, and so many rounds without that end the growth.
_GROWTH_GAIN = 0.9
_PATIENCE = 2
# A solver that goes on from its last solution has stalled, if it gains less than this.
_STALLED = 0.97
_MOST_ROUNDS = 20
# A truncation whose error is this many times that of a grown basis is not tried with further solvers.
_HOPELESS = 2.0
# No choice of terms reaches this error by chance, with so many rows for each.
_NO_CHANCE = 1e-15
_ROWS_PER_TERM = 3


@dataclass(frozen=True)
class Trial:
    """A solver on a basis, as the folds saw it.

    Attributes:
        method: The solver.
        truncation: The basis, or the one that it grew from.
        bases: The candidate terms of each fold, and then those for all runs. They differ once the basis has grown.
        result: The folds' solutions and their error.
        is_grown: Whether the basis has grown.
    """

    method: Method
    truncation: Truncation
    bases: list[Basis]
    result: Validated
    is_grown: bool = False


@dataclass(frozen=True)
class Found:
    """A search's result on all runs.

    Attributes:
        method: The solver.
        basis: The candidate terms.
        solution: Their coefficients.
        trial: How the folds saw it; ``None`` if there was nothing to choose.
    """

    method: Method
    basis: Basis
    solution: Solution
    trial: Trial | None


class Search:
    """Trials for one output.

    Args:
        designs: The runs.
        y: ``(rows,)`` the output, for each row of the designs.
        folds: The outer folds.
        space: The bases that are allowed.
    """

    def __init__(self, designs: Designs, y: Tensor, folds: Sequence[Fold], space: Space) -> None:
        self.designs = designs
        self.y = y * designs.roots
        self.folds = folds
        self.space = space
        self.trials: list[Trial] = []
        self._is_free = not (space.degrees or space.q_norms)
        self._screened: dict[bytes, tuple[float, Truncation]] = {}

        most_terms = int(MOST_ENTRIES / len(y))
        if not space.degrees:
            # Beyond some terms for each run, a larger basis only gives a solver more ways to overfit.
            most_terms = min(most_terms, max(15 * len(y), 2000))
        linear_terms = len(designs.inputs) + 1
        self._most_terms = max(most_terms, linear_terms)

    def run(self, methods: Sequence[Method], scout: Method | None = None) -> Found:
        """The best of the methods on the best of the bases.

        Args:
            methods: The solvers. The first also grows a basis by neighbours, where the space allows that.
            scout: The solver that walks the truncations; by default the first. The others try its best.
        """
        first = methods[0]
        only = self.space.only
        if only is not None and len(methods) == 1 and not first.patience:
            # One basis, one solver and one step: the folds have nothing to choose.
            basis = self.designs.basis(only)
            solution = at_step(first.paths, self.problem(basis), 0)
            return Found(first, basis, solution, trial=None)

        if scout is None or only is not None:
            scout = first
        leader = self.explore(scout, screens=scout != first)
        if self._is_free and not first.dense:
            self._grow_by_neighbours(first)
        for method in methods:
            rival = _best_trial(self._trials_of(methods))
            if rival is None or self._may_beat(rival, method, leader):
                self.attempt(method, leader.truncation)
        best = _best_trial(self._trials_of(methods))
        assert best is not None
        exact = self._exact_on_all_runs(scout) if best.result.error > 1 and scout in methods else None
        return exact or self._on_all_runs(best)

    def explore(self, method: Method, screens: bool = False) -> Trial:
        """Walk the truncations with one solver, unless that was done, and return the best trial.

        Where the user named none, a solver that ``screens`` them for others takes only the likeliest to the folds.
        """
        if not self.trials and self.space.only is None:
            screens = screens and self._is_free and not method.patience
            most_terms = min(len(kept) for kept, _ in self.folds) if method.dense else self._most_terms
            error_of = partial(self._screened_error if screens else self._fold_error, method)
            climb(self.designs, self.space, most_terms, error_of, hasty=screens)
            if self._screened:
                _, likeliest = min(self._screened.values(), key=lambda pair: pair[0])
                self.attempt(method, likeliest)
        return _best_trial(self.trials) or self.attempt(method, self._smallest_truncation())

    def attempt(self, method: Method, truncation: Truncation) -> Trial:
        """Try one basis, unless the same terms were tried."""
        basis = self.designs.basis(truncation)
        if (known := self._known_trial(method, basis)) is not None:
            return known
        problems = [self.problem(basis)] * (len(self.folds) + method.batched)
        result = validate(method.paths, problems, self.folds, method.patience)
        trial = Trial(method, truncation, [basis] * (len(self.folds) + 1), result)
        self.trials.append(trial)
        return trial

    def trial_of(self, found: Found) -> Trial:
        """How the folds see a result, also where there was nothing to choose."""
        if found.trial is not None:
            return found.trial
        return self.attempt(found.method, self._smallest_truncation())

    def held_out(self, found: Found) -> Tensor:
        """``(rows,)`` residuals on the folds. A run that no fold holds out gets their root mean square."""
        if found.trial is None and found.method.dense:
            # A fold has too few runs, so only the mean is known.
            return self.problem(found.basis).centre(self.y)
        residuals = torch.cat(self.trial_of(found).result.residuals)
        typical = residuals.square().mean().sqrt()
        return typical.expand(len(self.y)).index_copy(0, self._held_rows(), residuals)

    def value_error(self, trial: Trial) -> float:
        """The mean square of a trial's held-out residuals on the values alone, without any derivatives."""
        residuals = torch.cat(trial.result.residuals)
        is_value = self._held_rows() < len(self.designs.x)
        return float(residuals[is_value].square().mean())

    def problem(self, basis: Basis) -> Regression:
        """The regression on all runs."""
        return Regression(self.designs.matrix(basis), self.y, orthonormal=True)

    def _held_rows(self) -> Tensor:
        """The rows that the folds hold out, in the order of a trial's residuals."""
        return torch.cat([held for _, held in self.folds])

    def _trials_of(self, methods: Sequence[Method]) -> list[Trial]:
        return [trial for trial in self.trials if trial.method in methods]

    def _known_trial(self, method: Method, basis: Basis) -> Trial | None:
        fixed = (trial for trial in self.trials if trial.method == method and not trial.is_grown)
        return next((trial for trial in fixed if torch.equal(trial.bases[0].rows, basis.rows)), None)

    def _fold_error(self, method: Method, truncation: Truncation) -> float:
        return self.attempt(method, truncation).result.error

    def _screened_error(self, method: Method, truncation: Truncation) -> float:
        basis = self.designs.basis(truncation)
        terms = basis.rows.cpu().numpy().tobytes()
        if terms not in self._screened:
            solution = at_step(method.paths, self.problem(basis), 0)
            error = (solution.error or 0.0) * optimism(len(basis), len(solution.order), len(self.y))
            self._screened[terms] = (max(error, GOOD_ENOUGH), truncation)
        return self._screened[terms][0]

    def _may_beat(self, rival: Trial, method: Method, leader: Trial) -> bool:
        """Whether a solver is worth all folds on the leader's basis. One with a single step has to win the first."""
        if rival.result.error <= GOOD_ENOUGH or not self._screened:
            return rival.result.error > GOOD_ENOUGH
        promise = min(leader.result.error, *(error for error, _ in self._screened.values()))
        if promise > _HOPELESS * rival.result.error:
            return False
        basis = leader.bases[0]
        if method.patience or len(self.folds) == 1 or self._known_trial(method, basis) is not None:
            return True
        (residuals,) = validate(method.paths, [self.problem(basis)], self.folds[:1], 0).residuals
        return bool(residuals.norm() < rival.result.residuals[0].norm())

    def _exact_on_all_runs(self, method: Method) -> Found | None:
        """A fit of few terms that is exact by leave-one-out. Folds miss it where a few runs have all the weight."""
        for found in map(self._on_all_runs, self._trials_of([method])):
            error = found.solution.error
            if error is not None and error < _NO_CHANCE and _ROWS_PER_TERM * len(found.solution.order) <= len(self.y):
                return found
        return None

    def _smallest_truncation(self) -> Truncation:
        if self.space.only is not None:
            return self.space.only
        degree = self.space.degrees[0] if self.space.degrees else 0
        truncations = [shape.at(degree) for shape in self.space.shapes(len(self.designs.inputs))]
        return min(truncations, key=self.designs.count)

    def _grow_by_neighbours(self, method: Method) -> None:
        """From the linear terms on, give each fold its active terms and their neighbours, while that helps."""
        if any(trial.result.error <= GOOD_ENOUGH for trial in self._trials_of([method])):
            return
        trial = self.attempt(method, Truncation(degree=1))
        least_error = math.inf
        misses = 0
        for _ in progress(range(_MOST_ROUNDS), "Growing the basis"):
            if trial.result.error <= GOOD_ENOUGH or misses >= _PATIENCE:
                return
            fits = zip(trial.bases, [*trial.result.solutions, self._on_all_runs(trial).solution], strict=True)
            bases, problems = zip(*(self._grown(basis, solution) for basis, solution in fits), strict=True)
            if not trial.is_grown:  # A linear fit makes up for the missing terms, and so is a poor start.
                problems = tuple(replace(problem, start=None) for problem in problems)
            result = validate(method.paths, problems, self.folds, method.patience)
            trial = Trial(method, trial.truncation, list(bases), result, is_grown=True)
            self.trials.append(trial)
            has_stalled = result.error > _STALLED * least_error and problems[0].start is not None
            if has_stalled and least_error < NOTHING_FOUND:
                return
            misses = 0 if result.error < _GROWTH_GAIN * least_error else misses + 1
            least_error = min(least_error, result.error)

    def _on_all_runs(self, trial: Trial) -> Found:
        """What a trial's solver gives on all runs, at the step that the folds chose."""
        basis = trial.bases[-1]
        solution = trial.result.on_all_runs or at_step(trial.method.paths, self.problem(basis), trial.result.step)
        return Found(trial.method, basis, solution, trial)

    def _grown(self, basis: Basis, solution: Solution) -> tuple[Basis, Regression]:
        """The solution's active terms and their most promising neighbours, and the problem that starts from it."""
        inputs = basis.inputs
        coefficients = solution.coefficients.cpu()
        is_active = (coefficients != 0) | basis.is_constant.cpu()
        active = basis.indices.cpu()[is_active]
        wanted = max(len(self.y), 2 * len(active))
        indices = forward_neighbours(
            active,
            coefficients[is_active],
            count=min(self._most_terms, wanted),
            inputs=inputs,
            most_degree=MOST_DEGREE,
            max_interaction=self.space.interactions[-1] if self.space.interactions else len(inputs),
        )
        grown = Basis(inputs, indices=indices).to(self.y.device)
        if solution.ridge is None:
            return grown, self.problem(grown)
        places = unique_indices(torch.cat([indices, active]))[1][len(indices) :]
        old = torch.stack([coefficients, solution.ridge.cpu()])[:, is_active]
        new_coefficients, ridge = (row.to(self.y) for row in old.new_zeros(2, len(indices)).index_copy(1, places, old))
        start = Solution(new_coefficients, ridge=ridge, noise=solution.noise)
        return grown, replace(self.problem(grown), start=start)


def _best_trial(trials: Sequence[Trial]) -> Trial | None:
    """The trial of least error, if there is any. All exact trials are equal, so the first of them wins."""
    return min(trials, key=lambda trial: max(trial.result.error, GOOD_ENOUGH), default=None)
