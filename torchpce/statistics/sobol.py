"""Sobol' indices. With correlated inputs they refer to the physical inputs, never to the germ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpce.core.arrays import is_transformed
from torchpce.core.errors import FitWarning, check_level, listing, warn
from torchpce.core.estimate import Estimate, format_estimates
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis, Sampled

if TYPE_CHECKING:
    import pandas

Groups = Mapping[str, Sequence[str | int]] | Sequence[Sequence[str | int]]


@dataclass(frozen=True, repr=False)
class SobolIndices:
    """Each input's or group's share of the variance.

    Attributes:
        first: ``Var E[y | x_S] / Var y``: what it explains alone. For a group, with its inner interactions.
        total: ``E Var[y | all but x_S] / Var y``: what stays unexplained without it.
        pairs: What each pair explains together, less their first-order indices; ``None`` unless asked for.
    """

    first: Estimate
    total: Estimate
    pairs: Estimate | None = None

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each input and output; columns ``first``, ``first_std``, ``first_low`` and so on."""
        first, total = (
            estimate.to_frame().rename(columns=lambda c, kind=kind: kind if c == "value" else f"{kind}_{c}")
            for kind, estimate in (("first", self.first), ("total", self.total))
        )
        return first.join(total)

    def __repr__(self) -> str:
        table = format_estimates({"first": self.first, "total": self.total})
        return table if self.pairs is None else f"{table}\n\n{format_estimates({'pair': self.pairs})}"


def sobol(
    expansion: Expansion | Analysis,
    level: float = 0.95,
    *,
    normalize: bool = True,
    pairs: bool = False,
    groups: Groups | None = None,
    aggregate: bool = False,
) -> SobolIndices:
    """The Sobol' indices of an expansion, differentiable in its coefficients.

    Args:
        expansion: The expansion.
        level: The probability that an interval holds, where there is a posterior.
        normalize: Whether to divide by the variance. If not, the indices are variances themselves.
        pairs: Whether to add the second-order indices.
        groups: Lists of inputs to treat as one each, in a dict by name or a list.
        aggregate: Whether to sum the variances over the outputs (Gamboa et al. 2014), for one set of indices.
    """
    analysis, level = Analysis.of(expansion), check_level(level)
    names, masks = _group_masks(analysis.inputs, groups)
    couples = list(combinations(range(len(names)), 2)) if pairs else []
    check_memory(len(couples) * (masks.shape[1] + 1024), f"The indices of {len(couples):,} pairs", "Use groups.")
    left, right = ([couple[side] for couple in couples] for side in (0, 1))
    _, variance, closed, total = analysis.decompose(torch.cat([masks, masks[left] | masks[right]]), masks)
    outputs = analysis.outputs
    if aggregate:
        variance, closed, total = (
            each.map(lambda x: x.sum(dim=-1, keepdim=True)) for each in (variance, closed, total)
        )
        outputs = Outputs(("all outputs",), True, outputs.tensor)
    if normalize:
        warn_if_constant(variance.value, outputs)

    def finish(statistic: Sampled, labels: Sequence[str]) -> Estimate:
        statistic = statistic.map(share, variance) if normalize else statistic
        estimate = Estimate.from_draws(statistic.value, statistic.draws, level, names=tuple(labels), share=normalize)
        return outputs.estimate(estimate)

    first = closed.map(lambda x: x[..., : len(names), :])
    second = closed.map(lambda x: x[..., len(names) :, :] - x[..., left, :] - x[..., right, :])
    pair_names = [f"{names[i]}, {names[j]}" for i, j in couples]
    return SobolIndices(finish(first, names), finish(total, names), finish(second, pair_names) if pairs else None)


def warn_if_constant(variance: Tensor, outputs: Outputs) -> None:
    """One warning for all outputs whose ``(m,)`` variance is 0."""
    if not is_transformed(variance) and (constant := (variance <= 0).nonzero()[:, 0].tolist()):
        subject = listing(outputs.names[j] for j in constant)
        warn(f"The surrogate of {subject} is constant, so its normalised indices are NaN.", FitWarning)


def share(part: Tensor, whole: Tensor) -> Tensor:
    """``(..., groups, m)`` variances over ``(..., m)`` whole ones, or NaN where those are 0."""
    varies = (whole > 0).unsqueeze(-2)
    return torch.where(varies, (part / torch.where(varies, whole.unsqueeze(-2), 1.0)).clamp(max=1), torch.nan)


def _group_masks(inputs: Inputs, groups: Groups | None) -> tuple[list[str], Tensor]:
    if groups is None:
        return inputs.names, torch.eye(len(inputs), dtype=torch.bool)
    members = list(groups.values() if isinstance(groups, Mapping) else groups)
    if not members or any(isinstance(group, (str, int)) or not len(group) for group in members):
        raise ValueError(f'groups must hold lists of inputs, such as {{"loads": ["P1", "P2"]}}; got {groups!r}.')
    columns = [[inputs.index(key) for key in group] for group in members]
    masks = torch.zeros(len(columns), len(inputs), dtype=torch.bool)
    for mask, group in zip(masks, columns, strict=True):
        mask[group] = True
    if isinstance(groups, Mapping):
        return list(map(str, groups)), masks
    return [" + ".join(inputs.names[i] for i in group) for group in columns], masks
