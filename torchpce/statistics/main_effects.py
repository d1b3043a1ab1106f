"""Main effects: the output's mean given one input."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.quasi_monte_carlo import quasi_scores

if TYPE_CHECKING:
    import pandas

_POINTS = 512
# For a costly function: the evaluations for all inputs together, and the fewest points for one value of an input.
_COSTLY_EVALUATIONS = 28_000
_FEWEST_POINTS = 8


@torch.no_grad()
def main_effects(
    expansion: Expansion | Analysis, inputs: Sequence[str | int] | None = None, *, output: str | int | None = None
) -> "pandas.DataFrame":
    """``E[y | x_i]`` by sampling: a column for each input, or for those given, and a row for each of its quantiles."""
    import pandas

    analysis = Analysis.of(expansion)
    joint = analysis.inputs
    places = range(len(joint)) if inputs is None else [joint.index(key) for key in inputs]
    levels = torch.linspace(0.01, 0.99, 41, dtype=torch.float64, device=analysis.device)
    effects = _effects(analysis, output, places, levels)
    columns = {joint.names[place]: to_numpy(effect) for place, effect in zip(places, effects, strict=True)}
    return pandas.DataFrame(columns, index=pandas.Index(to_numpy(levels), name="quantile"))


@torch.no_grad()
def label_effects(
    expansion: Expansion | Analysis, input: str | int, *, output: str | int | None = None
) -> "pandas.Series":
    """The output's mean given each label of a categorical input that can occur."""
    import pandas

    analysis = Analysis.of(expansion)
    joint = analysis.inputs
    place = joint.index(input)
    if place not in joint.categories:
        raise ValueError(f"{joint.names[place]} is not categorical. main_effects gives its effect.")
    marginal = joint.categories[place]
    positions = np.flatnonzero(marginal.parameters["probabilities"])
    middles = (marginal.cdf(positions) + marginal.cdf(positions - 0.5)) / 2
    effects = _effects(analysis, output, [place], torch.from_numpy(middles).to(analysis.device))
    return pandas.Series(
        to_numpy(effects[0]), index=pandas.Index(marginal.labels_at(positions), name=joint.names[place])
    )


def _effects(analysis: Analysis, output: str | int | None, places: Sequence[int], levels: Tensor) -> Tensor:
    """``(places, levels)`` the output's mean given some inputs at each of these quantiles."""
    sampled = analysis.sampled(output)
    polynomial = sampled.polynomial
    joint = analysis.inputs
    scores = quasi_scores(_POINTS, len(joint), 0, analysis.device)
    effects = polynomial.mean() + _centred_effects(polynomial, joint, places, levels, scores)
    # The polynomial is a control variate, so only what it misses is sampled on few points.
    if not sampled.is_polynomial:
        affordable = max(_COSTLY_EVALUATIONS // max(effects.numel(), 1), _FEWEST_POINTS)
        few = scores[: 2 ** int(math.log2(affordable))] if sampled.is_costly else scores
        effects = effects + _centred_effects(lambda x: sampled.mean(x) - polynomial(x), joint, places, levels, few)
    return effects


def _centred_effects(
    function: Callable[[Tensor], Tensor], joint: Inputs, places: Sequence[int], levels: Tensor, scores: Tensor
) -> Tensor:
    """``(places, levels)`` a function's mean given each input at each quantile, less its mean, on ``(n, d)`` scores."""
    fixed_scores = torch.special.ndtri(levels)[:, None]
    factor = torch.eye(len(joint), device="cpu") if joint.factor is None else joint.factor
    factor = factor.to(scores)
    effects = scores.new_empty(len(places), len(levels))
    for row, place in enumerate(places):
        # An input's own score lies along one unit direction of the independent ones.
        direction = factor[place]
        moves = fixed_scores - scores @ direction
        effects[row] = function(joint.from_scores(scores + moves[..., None] * direction)).mean(dim=1)
    # What these points get wrong about the mean, they get about as wrong about a conditional mean.
    return effects - function(joint.from_scores(scores)).mean()
