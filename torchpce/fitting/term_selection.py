"""The search for each output's terms, as every sparse estimator runs it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.fitting.fit import Model, Part, observations, standardised
from torchpce.fitting.runs import Runs
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.candidates import Designs, Space
from torchpce.solvers.cross_validation import Fold
from torchpce.solvers.methods import Method

# Once this many runs have been held out, more folds add time but little certainty.
_ENOUGH_HELD_OUT = 250
# Polynomials whose first errors are this much larger, as a logarithm, are not tried with the other solvers.
_HOPELESS = math.log(3)
# Lower weights to try on derivatives, and the gain in the log error that earns each.
_TRUSTS, _CLEAR_GAIN = (1e-2, 1e-4, 1e-6), math.log(1.5)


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
    runs: Runs,
    space: Space,
    methods: Sequence[Method],
    scout: Method | None,
    folds: int,
    seed: int,
    each: Callable[..., list[Any]],
) -> tuple[Runs, list[Searched]]:
    """Search for each output that varies, through the map ``each``. Returns the runs too, with the best polynomials."""
    split, explorer = runs.folds(folds, np.random.default_rng(seed)), scout or methods[0]
    germs = [runs.inputs] if space.degrees else runs.germ_choices()
    choices = [_Choice.of(dataclasses.replace(runs, inputs=inputs), split, space) for inputs in germs]
    if len(choices) > 1:
        losses = [choice.explore(explorer, each) for choice in choices]
        choices = [choice for choice, loss in zip(choices, losses, strict=True) if loss <= min(losses) + _HOPELESS]
    if runs.gradients is not None:
        choices = [_weigh_derivatives(choice, split, space, explorer, each) for choice in choices]
    done = [each(partial(_run, methods, scout), choice.searches, runs) for choice in choices]
    best = min(range(len(done)), key=lambda k: _loss(found.trial.result.error for _, found in done[k] if found.trial))
    results = zip(choices[best].outputs, done[best], strict=True)
    return choices[best].runs, [Searched(*output, *result) for output, result in results]


@dataclass
class _Choice:
    """The outputs' searches with one choice of polynomials, and one weight on the derivatives."""

    runs: Runs
    outputs: list[tuple[Tensor, Tensor, Tensor, Tensor]]
    searches: list[Search]

    @classmethod
    def of(cls, runs: Runs, split: list[Fold], space: Space, trust: float = 1.0) -> "_Choice":
        varying, n = (~runs.constant).nonzero()[:, 0], len(runs.x)
        y, shift, scale = standardised(runs, varying)
        y, weights, derivatives = observations(runs, varying, y, scale)
        if derivatives is not None:
            weights = torch.cat([weights[:n], trust * weights[n:]])
            split = [(derivatives.select(kept, n)[1], derivatives.select(held, n)[1]) for kept, held in split]
        split = split[: math.ceil(_ENOUGH_HELD_OUT / int((split[0][1] < n).sum()))]
        designs, places = (
            Designs(runs.inputs, runs.x, weights, derivatives),
            [slice(j, j + 1) for j in range(len(varying))],
        )
        outputs = [(varying[j], y[:, j], shift[j], scale[j]) for j in places]
        return cls(runs, outputs, [Search(designs, output[1].detach()[:, 0], split, space) for output in outputs])

    def explore(self, method: Method, each: Callable[..., list[Any]]) -> float:
        """Walk the truncations, and return the mean log error of the best."""
        self.searches = each(partial(_explored, method), self.searches, self.runs)
        return _loss(search.explore(method).result.error for search in self.searches)


def _weigh_derivatives(
    choice: _Choice, split: list[Fold], space: Space, method: Method, each: Callable[..., list[Any]]
) -> _Choice:
    """Lower the derivatives' weight while that clearly helps to predict values: an adjoint is often less exact."""

    def loss(candidate: _Choice) -> float:
        candidate.explore(method, each)
        return _loss(s.value_error(s.explore(method)) * float(s.designs.weights.mean()) for s in candidate.searches)

    least = loss(choice)
    for trust in _TRUSTS:
        candidate = _Choice.of(choice.runs, split, space, trust)
        if not (found := loss(candidate)) < least - _CLEAR_GAIN:
            break
        choice, least = candidate, found
    return choice


def _explored(method: Method, search: Search) -> Search:
    search.explore(method)
    return search


def _run(methods: Sequence[Method], scout: Method | None, search: Search) -> tuple[Search, Found]:
    return search, search.run(methods, scout)


def _loss(errors: Iterable[float]) -> float:
    logs = [math.log(max(error, 1e-20)) for error in errors]
    return sum(logs) / max(len(logs), 1)
