"""The search for each output's terms, as every sparse estimator runs it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion.model import Model, Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.output import standardised
from torchpce.fitting.runs import JobMap, Runs
from torchpce.models.linear import LinearModel
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.candidates import Designs, Space
from torchpce.solvers.cross_validation import Fold
from torchpce.solvers.methods import Method

# Once this many runs have been held out, more folds add time but little certainty.
_ENOUGH_HELD_OUT = 250
# Polynomials whose first errors are this much larger, as a logarithm, are not tried with the other solvers.
_HOPELESS = math.log(1.5)
# Lower weights to try on derivatives, and the gain in the log error that earns each.
_DERIVATIVE_WEIGHTS = (1e-2, 1e-4, 1e-6)
_CLEAR_GAIN = math.log(1.5)


@dataclass(frozen=True)
class Searched:
    """One output, standardised to ``(rows, 1)`` values and derivatives ``y``, with its search and the result."""

    column: Tensor
    y: Tensor
    shift: Tensor
    scale: Tensor
    search: Search
    found: Found

    def part(self, model: Model) -> Part:
        """The output's part of a fit."""
        return Part(model, self.column, self.shift, self.scale)


def search_outputs(
    runs: Runs, space: Space, methods: Sequence[Method], scout: Method | None, folds: int, seed: int, map_jobs: JobMap
) -> tuple[Runs, list[Searched]]:
    """The runs with the polynomials that suit them best, and the search of each output that varies.

    Args:
        runs: The runs.
        space: The bases that are allowed.
        methods: The solvers to choose from.
        scout: The solver that walks the truncations; by default the first.
        folds: The number of folds on which bases and solvers are compared.
        seed: Seeds the folds.
        map_jobs: Shares out the outputs.
    """
    split = runs.folds(folds, np.random.default_rng(seed))
    explorer = scout or methods[0]
    germ_choices = [runs.inputs] if space.degrees else runs.germ_choices()
    setups = [_Setup(dataclasses.replace(runs, inputs=inputs), split, space, map_jobs) for inputs in germ_choices]
    if len(setups) > 1:
        setups = _promising(setups, explorer, screens=scout is not None)
    if runs.gradients is not None:
        setups = [_with_best_derivative_weight(setup, explorer) for setup in setups]
    results = [(setup.runs, setup.search(methods, scout)) for setup in setups]
    return min(results, key=lambda result: _final_loss(result[1]))


def term_count(fit: Fit) -> int:
    """Return how many different terms the outputs of a sparse fit have, with the constant."""
    terms = {tuple(index) for part in fit.varying for index in cast(LinearModel, part.model).basis.indices.tolist()}
    return max(len(terms), 1)


@dataclass(eq=False)
class _Setup:
    """The outputs' searches with one choice of polynomials, and one weight on the derivatives."""

    runs: Runs
    folds: list[Fold]
    space: Space
    map_jobs: JobMap
    derivative_weight: float = 1.0

    def __post_init__(self) -> None:
        runs, folds = self.runs, self.folds
        self.columns = (~runs.constant).nonzero()[:, 0]

        n = len(runs.x)
        (_, y, weights, derivatives), shift, scale = standardised(runs, self.columns)
        self.outputs = y, shift, scale
        if derivatives is not None:
            weights = torch.cat([weights[:n], self.derivative_weight * weights[n:]])
            # A run's derivatives go where it goes.
            folds = [(derivatives.select(kept, n)[1], derivatives.select(held, n)[1]) for kept, held in folds]
        _, first_held = folds[0]
        runs_per_fold = int((first_held < n).sum())
        folds = folds[: math.ceil(_ENOUGH_HELD_OUT / runs_per_fold)]

        designs = Designs(runs.inputs, runs.x, weights, derivatives)
        self.searches = [Search(designs, y.detach()[:, j], folds, self.space) for j in range(len(self.columns))]

    def explored_loss(self, method: Method, screens: bool) -> float:
        """The mean log error of each output's best truncation."""
        self._explore(method, screens)
        return _mean_log([search.explore(method).result.error for search in self.searches])

    def explored_value_loss(self, method: Method) -> float:
        """The same on the values alone, in units that do not depend on the derivatives' weight."""
        self._explore(method)
        errors = []
        for search in self.searches:
            weighted_error = search.value_error(search.explore(method))
            errors.append(weighted_error * float(search.designs.weights.mean()))
        return _mean_log(errors)

    def search(self, methods: Sequence[Method], scout: Method | None) -> list[Searched]:
        """Each output's search, run to its end."""
        y, shift, scale = self.outputs
        finished = self.map_jobs(partial(_finished, methods, scout), self.searches, self.runs)
        results = []
        for j, (search, found) in enumerate(finished):
            place = slice(j, j + 1)
            results.append(Searched(self.columns[place], y[:, place], shift[place], scale[place], search, found))
        return results

    def _explore(self, method: Method, screens: bool = False) -> None:
        self.searches = self.map_jobs(partial(_explored, method, screens), self.searches, self.runs)


def _promising(setups: list[_Setup], method: Method, screens: bool) -> list[_Setup]:
    """Those whose first errors are not far behind the best."""
    losses = [setup.explored_loss(method, screens) for setup in setups]
    limit = min(losses) + _HOPELESS
    return [setup for setup, loss in zip(setups, losses, strict=True) if loss <= limit]


def _with_best_derivative_weight(setup: _Setup, method: Method) -> _Setup:
    """Lower the derivatives' weight while that clearly helps to predict values: an adjoint is often less exact."""
    least_loss = setup.explored_value_loss(method)
    for weight in _DERIVATIVE_WEIGHTS:
        candidate = dataclasses.replace(setup, derivative_weight=weight)
        loss = candidate.explored_value_loss(method)
        if not loss < least_loss - _CLEAR_GAIN:
            break
        setup = candidate
        least_loss = loss
    return setup


def _explored(method: Method, screens: bool, search: Search) -> Search:
    """A worker changes its own copy of the search, so it hands that back."""
    search.explore(method, screens)
    return search


def _finished(methods: Sequence[Method], scout: Method | None, search: Search) -> tuple[Search, Found]:
    found = search.run(methods, scout)
    return search, found


def _final_loss(outputs: list[Searched]) -> float:
    trials = [output.found.trial for output in outputs]
    return _mean_log([trial.result.error for trial in trials if trial is not None])


def _mean_log(errors: list[float]) -> float:
    if not errors:
        return 0.0
    return sum(math.log(max(error, 1e-20)) for error in errors) / len(errors)
