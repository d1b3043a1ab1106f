"""Sobol' indices. With correlated inputs they refer to the physical inputs, never to the germ."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Generic

import torch
from torch import Tensor

from torchpce.core.arrays import Array_co, is_transformed
from torchpce.core.errors import FitWarning, check_level, listing, warn
from torchpce.core.estimate import Estimate, format_estimates
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis, Array, Sampled

if TYPE_CHECKING:
    import pandas

Groups = Mapping[str, Sequence[str | int]] | Sequence[Sequence[str | int]]


@dataclass(frozen=True, repr=False)
class SobolIndices(Generic[Array_co]):
    """Each input's or group's share of the variance.

    Attributes:
        first: ``Var E[y | x_S] / Var y``: what it explains alone. For a group, with its inner interactions.
        total: ``E Var[y | all but x_S] / Var y``: what stays unexplained without it.
        pairs: What each pair explains together, less their first-order indices; ``None`` unless asked for.
    """

    first: Estimate[Array_co]
    total: Estimate[Array_co]
    pairs: Estimate[Array_co] | None = None

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each input and output; columns ``first``, ``first_std``, ``first_low`` and so on."""
        return _prefixed_frame(self.first, "first").join(_prefixed_frame(self.total, "total"))

    def __repr__(self) -> str:
        tables = [format_estimates({"first": self.first, "total": self.total})]
        if self.pairs is not None:
            tables.append(format_estimates({"pair": self.pairs}))
        return "\n\n".join(tables)


def sobol(
    expansion: Expansion | Analysis[Array],
    level: float = 0.95,
    *,
    normalize: bool = True,
    pairs: bool = False,
    groups: Groups | None = None,
    aggregate: bool = False,
) -> SobolIndices[Array]:
    """The Sobol' indices of an expansion, differentiable in its coefficients.

    Args:
        expansion: The expansion.
        level: The probability that an interval holds, where there is a posterior.
        normalize: Whether to divide by the variance. If not, the indices are variances themselves.
        pairs: Whether to add the second-order indices.
        groups: Lists of inputs to treat as one each, in a dict by name or a list.
        aggregate: Whether to sum the variances over the outputs (Gamboa et al. 2014), for one set of indices.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.sobol(expansion).total['b'].value:.2f}")
        0.64
    """
    analysis = Analysis.of(expansion)
    level = check_level(level)
    names, masks = _names_and_masks(analysis.inputs, groups)
    couples = list(combinations(range(len(names)), 2)) if pairs else []
    check_memory(len(couples) * (masks.shape[1] + 1024), f"The indices of {len(couples):,} pairs", "Use groups.")
    left = [i for i, _ in couples]
    right = [j for _, j in couples]
    pair_masks = masks[left] | masks[right]
    _, variance, closed, total = analysis.decompose(closed=torch.cat([masks, pair_masks]), total=masks)

    outputs = analysis.outputs
    if aggregate:
        variance = variance.map(_sum_over_outputs)
        closed = closed.map(_sum_over_outputs)
        total = total.map(_sum_over_outputs)
        outputs = dataclasses.replace(outputs, names=("all outputs",), single=True, complex=False)
    if normalize:
        warn_if_constant(variance.value, outputs)

    def indices(statistic: Sampled, labels: Sequence[str]) -> Estimate[Array]:
        if normalize:
            statistic = statistic.map(share, variance)
        estimate = Estimate.from_draws(statistic.value, statistic.draws, level, names=tuple(labels), share=normalize)
        return outputs.estimate(analysis.limits.existing(estimate, order=2))

    first_indices = indices(closed.rows(slice(len(names))), names)
    total_indices = indices(total, names)
    if not pairs:
        return SobolIndices(first_indices, total_indices)
    interactions = closed.map(lambda rows: rows[..., len(names) :, :] - rows[..., left, :] - rows[..., right, :])
    if not analysis.inputs.correlated and not (masks[left] & masks[right]).any():
        # Each is then a sum of squares, which only rounding or a linearised draw takes below 0.
        interactions = interactions.map(lambda rows: rows.clamp_min(0))
    pair_names = [f"{names[i]}, {names[j]}" for i, j in couples]
    return SobolIndices(first_indices, total_indices, indices(interactions, pair_names))


def warn_if_constant(variance: Tensor, outputs: Outputs) -> None:
    """One warning for all outputs whose ``(m,)`` variance is 0."""
    if is_transformed(variance):
        return
    constant = (variance <= 0).nonzero()[:, 0].tolist()
    if constant:
        subject = listing(outputs.names[j] for j in constant)
        warn(f"The surrogate of {subject} is constant, so its normalised indices are NaN.", FitWarning)


def share(part: Tensor, whole: Tensor) -> Tensor:
    """``(..., groups, m)`` variances over ``(..., m)`` whole ones, or NaN where those are 0."""
    whole = whole.unsqueeze(-2)
    varies = whole > 0
    ratio = part / torch.where(varies, whole, 1.0)
    return torch.where(varies, ratio.clamp(max=1), torch.nan)


def _sum_over_outputs(variances: Tensor) -> Tensor:
    return variances.sum(dim=-1, keepdim=True)


def _prefixed_frame(estimate: Estimate, prefix: str) -> "pandas.DataFrame":
    frame = estimate.to_frame().add_prefix(f"{prefix}_")
    return frame.rename(columns={f"{prefix}_value": prefix})


def _names_and_masks(inputs: Inputs, groups: Groups | None) -> tuple[list[str], Tensor]:
    """The groups' names, and ``(groups, d)`` masks of their inputs. Without groups, each input is one."""
    if groups is None:
        return inputs.names, torch.eye(len(inputs), dtype=torch.bool, device="cpu")
    members = list(groups.values() if isinstance(groups, Mapping) else groups)
    if not members or any(isinstance(group, (str, int)) or not len(group) for group in members):
        raise ValueError(f'groups must hold lists of inputs, such as {{"loads": ["P1", "P2"]}}; got {groups!r}.')
    columns = [[inputs.index(key) for key in group] for group in members]
    masks = torch.zeros(len(columns), len(inputs), dtype=torch.bool, device="cpu")
    for mask, group in zip(masks, columns, strict=True):
        mask[group] = True
    if isinstance(groups, Mapping):
        return [str(name) for name in groups], masks
    return [" + ".join(inputs.names[i] for i in group) for group in columns], masks
