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
    chosen, joint = analysis.expansion(output), analysis.inputs
    levels = torch.linspace(0.01, 0.99, 41, dtype=torch.float64).to(analysis.device)
    base, columns = quasi_scores(_POINTS, len(joint), 0, analysis.device), {}
    factor = (torch.eye(len(joint)) if joint.factor is None else joint.factor).to(base)
    offset = chosen.mean() - chosen(joint.from_scores(base)).mean()
    for i in range(len(joint)) if inputs is None else map(joint.index, inputs):
        # An input's own score lies along one unit direction of the independent ones.
        moves = torch.special.ndtri(levels)[:, None] - base @ factor[i]
        columns[joint.names[i]] = to_numpy(
            chosen(joint.from_scores(base + moves[..., None] * factor[i])).mean(dim=1) + offset
        )
    return pandas.DataFrame(columns, index=pandas.Index(to_numpy(levels), name="quantile"))
