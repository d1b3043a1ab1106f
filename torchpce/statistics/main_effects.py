"""Main effects: the output's mean given one input."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from torchpce.core.arrays import to_numpy
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.quasi_monte_carlo import quasi_scores

if TYPE_CHECKING:
    import pandas

_POINTS = 512


@torch.no_grad()
def main_effects(
    expansion: Expansion | Analysis, inputs: Sequence[str | int] | None = None, *, output: str | int | None = None
) -> "pandas.DataFrame":
    """``E[y | x_i]`` by sampling: a column for each input, or for those given, and a row for each of its quantiles."""
    import pandas

    analysis = Analysis.of(expansion)
    surrogate = analysis.expansion(output)
    joint = analysis.inputs
    places = range(len(joint)) if inputs is None else [joint.index(key) for key in inputs]
    levels = torch.linspace(0.01, 0.99, 41, dtype=torch.float64).to(analysis.device)
    fixed_scores = torch.special.ndtri(levels)[:, None]
    scores = quasi_scores(_POINTS, len(joint), 0, analysis.device)
    factor = torch.eye(len(joint)) if joint.factor is None else joint.factor
    factor = factor.to(scores)
    # What these points get wrong about the mean, they get about as wrong about a conditional mean.
    correction = surrogate.mean() - surrogate(joint.from_scores(scores)).mean()

    columns = {}
    for place in places:
        # An input's own score lies along one unit direction of the independent ones.
        direction = factor[place]
        moves = fixed_scores - scores @ direction
        y = surrogate(joint.from_scores(scores + moves[..., None] * direction))
        columns[joint.names[place]] = to_numpy(y.mean(dim=1) + correction)
    return pandas.DataFrame(columns, index=pandas.Index(to_numpy(levels), name="quantile"))
