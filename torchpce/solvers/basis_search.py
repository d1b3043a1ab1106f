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
from torchpce.solvers.candidates import MOST_ENTRIES, Designs, Space, Truncation
from torchpce.solvers.cross_validation import Fold, Validated, at_step, validate
from torchpce.solvers.methods import Method
from torchpce.solvers.neighbours import forward_neighbours
from torchpce.solvers.regression import Regression, Solution

# A search ends at this error: beyond it, candidates differ by rounding.
_GOOD_ENOUGH = 1e-22
# A larger basis counts as progress if it cuts the error by this factor.
_GAIN = 0.95
_MOST_DEGREE = 40
_MOST_ROUNDS = 20


@dataclass(frozen=True)
class Trial:
    """A solver on a basis, as the folds saw it. ``earlier`` is the trial whose terms it grew from."""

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
        self.designs, self.y, self.folds, self.space = designs, y * designs.roots, folds, space
        self.trials: list[Trial] = []
        # Beyond some terms for each run, a larger basis only gives a solver more ways to overfit.
        useful = math.inf if space.degrees else max(15 * len(y), 2000)
        self._most_terms = max(int(min(useful, MOST_ENTRIES / len(y))), len(designs.inputs) + 1)

    def run(self, methods: Sequence[Method], scout: Method | None = None) -> Found:
        """The best of the methods on the best of the bases.

        Args:
            methods: The solvers. The first also grows a basis by neighbours, where the space allows that.
            scout: The solver that walks the truncations; by default the first. The others try its best.
        """
        first, only = methods[0], self.space.only
        if only and len(methods) == 1 and not first.patience:
            basis = self.designs.basis(only)
            return Found(first, basis, next(first.path(self.problem(basis))), None)
        leader = self.explore(first if only or scout is None else scout)
        if not (self.space.degrees or self.space.q_norms or first.dense):
            self._grow(first)
        for method in methods:
            if not self._finished(methods):
                self.attempt(method, leader.truncation)
        best = min((trial for trial in self.trials if trial.method in methods), key=_rank)
        return Found(best.method, *self._refit(best), best)

    def explore(self, method: Method) -> Trial:
        """Walk the truncations with one solver, unless that was done, and return the best trial."""
        if not self.trials:
            for q_norm, interaction in [] if self.space.only else self.space.shapes(len(self.designs.inputs)):
                self._climb(method, q_norm, interaction)
        return min(self.trials or [self.attempt(method, self._smallest())], key=_rank)

    def attempt(self, method: Method, truncation: Truncation) -> Trial:
        """Try one basis, unless the same terms were tried."""
        basis = self.designs.basis(truncation)
        for trial in self.trials:
            if trial.method == method and not trial.rounds and torch.equal(trial.bases[0].rows, basis.rows):
                return trial
        result = validate(method.path, [self.problem(basis)] * len(self.folds), self.folds, method.patience)
        self.trials.append(Trial(method, truncation, [basis] * len(self.folds), result))
        return self.trials[-1]

    def trial_of(self, found: Found) -> Trial:
        """How the folds see a result, also where there was nothing to choose."""
        return found.trial or self.attempt(found.method, self._smallest())

    def held_out(self, found: Found) -> Tensor:
        """``(n,)`` residuals on the folds. A run that no fold holds out gets their root mean square."""
        if found.trial is None and found.method.dense:  # A fold has too few runs, so only the mean is known.
            return self.problem(found.basis).centre(self.y)
        residuals, rows = torch.cat(self.trial_of(found).result.residuals), torch.cat([held for _, held in self.folds])
        return residuals.square().mean().sqrt().expand(len(self.y)).index_copy(0, rows, residuals)

    def value_error(self, trial: Trial) -> float:
        """The mean square of a trial's held-out residuals on the values alone, without any derivatives."""
        rows = torch.cat([held for _, held in self.folds])
        return float(torch.cat(trial.result.residuals)[rows < len(self.designs.x)].square().mean())

    def problem(self, basis: Basis) -> Regression:
        """The regression on all runs."""
        return Regression(self.designs.matrix(basis), self.y, orthonormal=True)

    def _finished(self, methods: Sequence[Method]) -> bool:
        return any(trial.result.error <= _GOOD_ENOUGH and trial.method in methods for trial in self.trials)

    def _smallest(self) -> Truncation:
        shapes = self.space.shapes(len(self.designs.inputs))
        return self.space.only or min(
            (Truncation((self.space.degrees or [0])[0], *shape) for shape in shapes), key=self.designs.count
        )

    def _climb(self, method: Method, q_norm: float, max_interaction: int | None) -> None:
        """Try the given degrees, or raise the degree until it stops helping.

        Some functions have only even or only odd terms, so one degree without gain does not end the climb.
        """
        most = min(len(kept) for kept, _ in self.folds) if method.dense else self._most_terms
        least, misses, size = math.inf, 0, 0
        for degree in progress(self.space.degrees or range(1, _MOST_DEGREE + 1), "Degrees"):
            truncation = Truncation(degree, q_norm, max_interaction)
            previous, size = size, self.designs.count(truncation)
            if self._finished([method]) or size > most:
                return
            if size > previous:
                error = self.attempt(method, truncation).result.error
                least, misses = min(least, error), 0 if error < _GAIN * least else misses + 1
            # Until the fit has found something, the terms that matter may all lie higher.
            if not self.space.degrees and misses >= (5 if least > 0.3 and size < 2 * len(self.y) else 2):
                return

    def _grow(self, method: Method) -> None:
        """From the linear terms on, give each fold its active terms and their neighbours, while that helps."""
        if self._finished([method]):
            return
        trial, least, misses = self.attempt(method, Truncation(1)), math.inf, 0
        for _ in progress(range(_MOST_ROUNDS), "Growing the basis"):
            if self._finished([method]) or misses >= 2:
                return
            bases = [self._grown(b, s) for b, s in zip(trial.bases, trial.result.solutions, strict=True)]
            result = validate(method.path, map(self.problem, bases), self.folds, method.patience)
            trial = Trial(method, trial.truncation, bases, result, trial)
            self.trials.append(trial)
            least, misses = min(least, result.error), 0 if result.error < 0.9 * least else misses + 1

    def _refit(self, trial: Trial) -> tuple[Basis, Solution]:
        """Repeat on all runs the steps that led to a trial."""
        basis = trial.bases[0] if trial.earlier is None else self._grown(*self._refit(trial.earlier))
        return basis, at_step(trial.method.path, self.problem(basis), trial.result.step)

    def _grown(self, basis: Basis, solution: Solution) -> Basis:
        inputs, coefficients = basis.inputs, solution.coefficients.cpu()
        active = (coefficients != 0) | basis.is_constant.cpu()
        count = min(self._most_terms, max(len(self.y), 2 * int(active.sum())))
        caps = [min(top, _MOST_DEGREE) for top in inputs.max_degrees]
        interaction = (self.space.interactions or [len(inputs)])[-1]
        indices = forward_neighbours(basis.indices.cpu()[active], coefficients[active], count, caps, interaction)
        return Basis(inputs, indices=indices).to(self.y.device)


def _rank(trial: Trial) -> float:
    """The error, but equal for all exact trials, so that the first of them wins."""
    return max(trial.result.error, _GOOD_ENOUGH)
