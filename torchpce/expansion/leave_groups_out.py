"""The residuals of runs that are left out in groups, without refitting: with their derivatives and near copies."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.linalg import eye_like
from torchpce.core.memory import chunks
from torchpce.expansion.derivatives import Derivatives
from torchpce.inputs import Inputs
from torchpce.inputs.near_copies import near_copy_labels

# A group costs the cube of its rows, so a larger one is left out in pieces of this size.
_LARGEST = 512
# Stands in for the inverse of a singular block, whose run is then fitted by terms of its own.
_HUGE = 1e100
#: A run whose leverage is this near to 1 is fitted by a term of its own, and that leverage says nothing.
LEAST_ONE_MINUS_LEVERAGE = 1e-8


class RowGroups:
    """The rows of a fit that leave together.

    Args:
        labels: ``(rows,)`` equal for those rows.
        run_count: How many rows are the values of runs. They come first.
        device: That of the fit.
    """

    def __init__(self, labels: np.ndarray, run_count: int, device: torch.device) -> None:
        self._run_count = run_count
        order = np.argsort(labels, kind="stable")
        by_size: dict[int, list[np.ndarray]] = {}
        for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            for start in range(0, len(group), _LARGEST):
                piece = group[start : start + _LARGEST]
                by_size.setdefault(len(piece), []).append(piece)
        self._batches = [torch.from_numpy(np.stack(pieces)).to(device) for pieces in by_size.values()]

    @classmethod
    def of(cls, inputs: Inputs, x: Tensor, derivatives: Derivatives | None) -> "RowGroups | None":
        """Return the groups of ``(n, d)`` runs, or ``None`` if each row is one. Runs that are all copies go singly."""
        labels = near_copy_labels(inputs, x)
        if labels.max() + 1 in (1, len(labels)):
            if derivatives is None:
                return None
            labels = np.arange(len(x))
        if derivatives is not None:
            labels = np.concatenate([labels, labels[to_numpy(derivatives.runs)]])
        return cls(labels, len(x), x.device)

    def leave_out_of_process(self, precision: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``leave_out`` for a ``(rows, rows)`` precision, and its ``(rows, m)`` product with the outputs."""
        return self.leave_out(lambda rows: precision[rows[:, :, None], rows[:, None]], weights, 1)

    def leave_out(self, blocks_at: Callable[[Tensor], Tensor], residuals: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Return the ``(n, m)`` errors of the runs' values when their groups leave, and their ``(n,)`` precisions.

        Args:
            blocks_at: Gives a precision, or one minus a hat matrix, at ``(groups, size)`` rows.
            residuals: ``(rows, m)`` that whole matrix times the outputs.
            width: The numbers that a row of a block takes to compute.
        """
        errors = torch.zeros_like(residuals)
        variances = residuals.new_zeros(len(residuals))
        for batch in self._batches:
            size = batch.shape[1]
            for part in chunks(len(batch), size * max(size, width), budget=2**22):
                rows = batch[part]
                blocks = blocks_at(rows)
                jitter = 1e-12 * blocks.abs() + 1e-14 * blocks[:, :1, :1].abs().clamp(1e-100, 1)
                inverses = torch.linalg.inv_ex(blocks + eye_like(size, blocks) * jitter).inverse
                inverses = inverses.nan_to_num(_HUGE, _HUGE, _HUGE)
                errors[rows] = inverses @ residuals[rows]
                variances[rows] = inverses.diagonal(dim1=1, dim2=2).abs()
        return errors[: self._run_count], variances[: self._run_count].reciprocal()


def leave_out_of_regression(
    groups: RowGroups | None, left: Tensor, right: Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the ``(n, m)`` errors of runs left out and one minus each leverage, for the hat matrix ``left rightᵀ``."""
    if groups is None:
        one_minus_leverage = 1 - (left * right).sum(dim=1)
        return residuals / one_minus_leverage.clamp_min(LEAST_ONE_MINUS_LEVERAGE)[:, None], one_minus_leverage
    return groups.leave_out(
        lambda rows: eye_like(rows.shape[1], left) - left[rows] @ right[rows].mT, residuals, left.shape[1]
    )
