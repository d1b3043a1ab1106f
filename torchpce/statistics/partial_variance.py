"""Variances of conditional means, ``Var E[y | x_S]``, from which every Sobol' index follows."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.expansion import Basis
from torchpce.statistics.correlated_variance import Ladder


class PartialVariances:
    """The variance that each group of inputs explains alone, and the variance that it takes part in.

    Args:
        basis: The terms.
        closed: ``(g1, d)`` masks of the groups ``S`` for ``Var E[y | x_S]``.
        total: ``(g2, d)`` masks of the groups for ``E Var[y | all but x_S]``.
    """

    def __init__(self, basis: Basis, closed: Tensor, total: Tensor) -> None:
        self.basis, self.closed, self.total = basis, closed, total
        self._masks = torch.cat([closed, ~total])
        self._flip = torch.arange(len(self._masks), device=closed.device) >= len(closed)
        self._ladder = Ladder(basis) if basis.inputs.correlated else None
        self._parts = list(chunks(len(self._masks), len(basis), budget=2**22))
        self._selection = self._select(self._parts[0]) if len(self._parts) == 1 else None

    def __call__(
        self, coefficients: Tensor, variance: Tensor | None = None, remainder: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """``(..., g1 + g2, m)`` from ``(..., terms, m)`` coefficients.

        The coefficients' ``variance`` and the ``remainder`` are added as for independent inputs.
        """
        columns = coefficients.movedim(-2, 0).flatten(1)
        if self._ladder is None:
            values = self._sum(columns.square())
        else:
            values = torch.stack([self._ladder.closed_variance(columns, mask) for mask in self._masks])
            whole = (~self.basis.is_constant).to(columns) @ columns.square()
            values = torch.where(self._flip[:, None], whole - values, values).clamp_min(0)
        result = values.view(len(values), *coefficients.shape[:-2], coefficients.shape[-1]).movedim(0, -2)
        if variance is not None:
            result = result + self._sum(variance)
        if remainder is not None:
            rest = remainder(torch.cat([self._masks, self._masks.new_ones(1, self._masks.shape[1])]))
            inside, whole = rest[..., :-1, :], rest[..., -1:, :]
            result = result + torch.where(self._flip[:, None], whole - inside, inside).clamp_min(0)
        return result

    def _sum(self, squares: Tensor) -> Tensor:
        return torch.cat([selection.to(squares) @ squares for selection in self._selections()])

    def _selections(self) -> Iterator[Tensor]:
        return map(self._select, self._parts) if self._selection is None else iter([self._selection])

    def _select(self, part: slice) -> Tensor:
        """A total sums its own terms, and is not a difference, so that a tiny one keeps its digits."""
        inside = self.basis.within(self._masks[part])
        return (inside ^ (self._flip[part, None] & ~self.basis.is_constant)).to(self.basis.table.a)
