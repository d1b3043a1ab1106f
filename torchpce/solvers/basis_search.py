"""Choosing a basis and a solver on outer folds.

Leave-one-out after term selection is optimistic, and more so the larger the basis. So bases and solvers are compared
on runs held out from the whole solver.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.expansion import Basis
from torchpce.solvers.candidates import MOST_ENTRIES, Designs, Shape, Space, Truncation
from torchpce.solvers.cross_validation import Fold, Validated, at_step, validate
from torchpce.solvers.methods import Method
from torchpce.solvers.neighbours import forward_neighbours
from torchpce.solvers.regression import Regression, Solution

# A search ends at this error: beyond it, candidates differ by rounding.
_GOOD_ENOUGH = 1e-22
# A higher degree, and a grown basis, count as progress if they cut the error by these factors.
_DEGREE_GAIN = 0.95
_GROWTH_GAIN = 0.9
# Steps without progress that end a search.
_PATIENCE = 2
# Above this relative error a fit has found nothing, and the terms that matter may all lie higher.
_NOTHING_FOUND = 0.3
_PATIENCE_WITH_NOTHING_FOUND = 5
_MOST_DEGREE = 40
_MOST_ROUNDS = 20


@dataclass(frozen=True)
class Trial:
    """A solver on a basis, as the folds saw it.

    Attributes:
        method: The solver.
        truncation: The basis, or the one that it grew from.
        bases: Each fold's candidate terms. They differ once the basis has grown.
        result: The folds' solutions and their error.
        earlier: The trial whose terms it grew from.
    """

    method: Method
    truncation: Truncation
    bases: list[Basis]
    result: Validated
    earlier: "Trial | None" = None

    @property
    def rounds(self) -> int:
        """How many times the basis was grown."""
        return 0 if self.earlier is None else self.earlier.rounds + 1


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
            solution = next(first.path(self.problem(basis)))
            return Found(first, basis, solution, trial=None)

        if scout is None or only is not None:
            scout = first
        leader = self.explore(scout)
        if not (self.space.degrees or self.space.q_norms or first.dense):
            self._grow_by_neighbours(first)
        for method in methods:
            if not self._has_exact_fit(methods):
                self.attempt(method, leader.truncation)

        eligible = [trial for trial in self.trials if trial.method in methods]
        return self._on_all_runs(_best_trial(eligible))

    def explore(self, method: Method) -> Trial:
        """Walk the truncations with one solver, unless that was done, and return the best trial."""
        if not self.trials and self.space.only is None:
            for shape in self.space.shapes(len(self.designs.inputs)):
                self._raise_degree(method, shape)
        if not self.trials:
            self.attempt(method, self._smallest_truncation())
        return _best_trial(self.trials)

    def attempt(self, method: Method, truncation: Truncation) -> Trial:
        """Try one basis, unless the same terms were tried."""
        basis = self.designs.basis(truncation)
        for trial in self.trials:
            if trial.method == method and trial.earlier is None and torch.equal(trial.bases[0].rows, basis.rows):
                return trial
        problems = [self.problem(basis)] * len(self.folds)
        result = validate(method.path, problems, self.folds, method.patience)
        trial = Trial(method, truncation, [basis] * len(self.folds), result)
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

    def _has_exact_fit(self, methods: Sequence[Method]) -> bool:
        return any(trial.result.error <= _GOOD_ENOUGH and trial.method in methods for trial in self.trials)

    def _smallest_truncation(self) -> Truncation:
        if self.space.only is not None:
            return self.space.only
        degree = self.space.degrees[0] if self.space.degrees else 0
        truncations = [shape.at(degree) for shape in self.space.shapes(len(self.designs.inputs))]
        return min(truncations, key=self.designs.count)

    def _raise_degree(self, method: Method, shape: Shape) -> None:
        """Try the given degrees, or raise the degree until it stops helping.

        Some functions have only even or only odd terms, so one degree without gain does not end the climb.
        """
        fewest_rows = min(len(kept) for kept, _ in self.folds)
        most_terms = fewest_rows if method.dense else self._most_terms
        degrees = self.space.degrees or range(1, _MOST_DEGREE + 1)
        least_error = math.inf
        misses = 0
        previous_terms = 0
        for degree in progress(degrees, "Degrees"):
            truncation = shape.at(degree)
            terms = self.designs.count(truncation)
            if self._has_exact_fit([method]) or terms > most_terms:
                return
            if terms > previous_terms:
                error = self.attempt(method, truncation).result.error
                misses = 0 if error < _DEGREE_GAIN * least_error else misses + 1
                least_error = min(least_error, error)
            previous_terms = terms

            may_lie_higher = least_error > _NOTHING_FOUND and terms < 2 * len(self.y)
            patience = _PATIENCE_WITH_NOTHING_FOUND if may_lie_higher else _PATIENCE
            if not self.space.degrees and misses >= patience:
                return

    def _grow_by_neighbours(self, method: Method) -> None:
        """From the linear terms on, give each fold its active terms and their neighbours, while that helps."""
        if self._has_exact_fit([method]):
            return
        trial = self.attempt(method, Truncation(degree=1))
        least_error = math.inf
        misses = 0
        for _ in progress(range(_MOST_ROUNDS), "Growing the basis"):
            if self._has_exact_fit([method]) or misses >= _PATIENCE:
                return
            fits = zip(trial.bases, trial.result.solutions, strict=True)
            bases = [self._grown_basis(basis, solution) for basis, solution in fits]
            result = validate(method.path, map(self.problem, bases), self.folds, method.patience)
            trial = Trial(method, trial.truncation, bases, result, earlier=trial)
            self.trials.append(trial)
            misses = 0 if result.error < _GROWTH_GAIN * least_error else misses + 1
            least_error = min(least_error, result.error)

    def _on_all_runs(self, trial: Trial) -> Found:
        """Repeat on all runs the steps that led to a trial."""
        if trial.earlier is None:
            basis = trial.bases[0]
        else:
            earlier = self._on_all_runs(trial.earlier)
            basis = self._grown_basis(earlier.basis, earlier.solution)
        solution = at_step(trial.method.path, self.problem(basis), trial.result.step)
        return Found(trial.method, basis, solution, trial)

    def _grown_basis(self, basis: Basis, solution: Solution) -> Basis:
        """The solution's active terms and their most promising neighbours."""
        inputs = basis.inputs
        coefficients = solution.coefficients.cpu()
        active = (coefficients != 0) | basis.is_constant.cpu()
        wanted = max(len(self.y), 2 * int(active.sum()))
        indices = forward_neighbours(
            basis.indices.cpu()[active],
            coefficients[active],
            count=min(self._most_terms, wanted),
            max_degrees=[min(top, _MOST_DEGREE) for top in inputs.max_degrees],
            max_interaction=self.space.interactions[-1] if self.space.interactions else len(inputs),
        )
        return Basis(inputs, indices=indices).to(self.y.device)


def _best_trial(trials: Sequence[Trial]) -> Trial:
    """The trial of least error. All exact trials are equal, so the first of them wins."""
    return min(trials, key=lambda trial: max(trial.result.error, _GOOD_ENOUGH))
