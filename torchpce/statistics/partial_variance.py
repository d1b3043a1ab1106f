"""Variances of conditional means, ``Var E[y | x_S]``, from which every Sobol' index follows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpce.core.memory import cache_size, chunks
from torchpce.expansion import Basis
from torchpce.statistics.correlated_variance import LoweringOperators

#: From ``(groups, d)`` masks of inputs to the ``(..., groups, m)`` variance of the terms left out of a basis.
Remainder = Callable[[Tensor], Tensor]


class PartialVariances:
    """The variance that each group of inputs explains alone, and the variance that it takes part in.

    Args:
        basis: The terms.
        closed: ``(g1, d)`` masks of the groups ``S`` for ``Var E[y | x_S]``.
        total: ``(g2, d)`` masks of the groups for ``E Var[y | all but x_S]``.
    """

    def __init__(self, basis: Basis, closed: Tensor, total: Tensor) -> None:
        self.basis = basis
        # A group's total variance is what the other inputs, together, leave unexplained.
        self._masks = torch.cat([closed, ~total])
        self._is_total = torch.arange(len(self._masks), device=closed.device) >= len(closed)
        self._operators = LoweringOperators(basis) if basis.inputs.correlated else None
        self._chunks = list(chunks(len(self._masks), len(basis), budget=2**22))
        self._only_selection = self._selection(self._chunks[0]) if len(self._chunks) == 1 else None

    def __call__(
        self, coefficients: Tensor, variance: Tensor | None = None, remainder: Remainder | None = None
    ) -> Tensor:
        """``(..., g1 + g2, m)`` from ``(..., terms, m)`` coefficients.

        The coefficients' ``variance`` and the ``remainder`` are added as for independent inputs.
        """
        columns = coefficients.movedim(-2, 0).flatten(1)
        if self._operators is None:
            budget = columns.numel() if self._only_selection is None else cache_size(columns)
            parts = chunks(columns.shape[1], len(columns), budget, least=64)
            by_column = torch.cat([self._sums(columns[:, part].square()) for part in parts], dim=1)
        else:
            by_column = self._correlated(self._operators, columns)
        result = by_column.view(len(by_column), *coefficients.shape[:-2], coefficients.shape[-1]).movedim(0, -2)
        if variance is not None:
            result = result + self._sums(variance)
        if remainder is not None:
            result = result + self._of_remainder(remainder)
        return result

    def _correlated(self, operators: LoweringOperators, columns: Tensor) -> Tensor:
        closed = torch.stack([operators.closed_variance(columns, mask) for mask in self._masks])
        whole = (~self.basis.is_constant).to(columns) @ columns.square()
        return self._with_totals(closed, whole)

    def _of_remainder(self, remainder: Remainder) -> Tensor:
        all_inputs = self._masks.new_ones(1, self._masks.shape[1])
        variances = remainder(torch.cat([self._masks, all_inputs]))
        whole = variances[..., -1:, :]
        # Without this, rounding would give a fixed input a total variance.
        is_fixed = self._masks.new_tensor([marginal.is_constant for marginal in self.basis.inputs.marginals])
        has_all = (self._masks | is_fixed).all(dim=1, keepdim=True)
        return self._with_totals(torch.where(has_all, whole, variances[..., :-1, :]), whole)

    def _with_totals(self, closed: Tensor, whole: Tensor) -> Tensor:
        """``(..., g1 + g2, m)`` partial variances, from the closed variance of each mask and the whole variance."""
        return torch.where(self._is_total[:, None], whole - closed, closed).clamp_min(0)

    def _sums(self, squares: Tensor) -> Tensor:
        """``(g1 + g2, k)`` sums of ``(terms, k)`` squares over each group's terms."""
        if self._only_selection is not None:
            return self._only_selection.to(squares) @ squares
        return torch.cat([self._selection(chunk).to(squares) @ squares for chunk in self._chunks])

    def _selection(self, chunk: slice) -> Tensor:
        """``(groups, terms)`` ones at the terms of some groups.

        A total sums its own terms, and is not a difference, so that a tiny one keeps its digits.
        """
        inside = self.basis.within(self._masks[chunk])
        complemented = self._is_total[chunk, None] & ~self.basis.is_constant
        return (inside ^ complemented).to(self.basis.table.a)
