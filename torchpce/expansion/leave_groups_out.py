"""The residuals of runs that are left out with their near copies, without refitting."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.linalg import eye_like
from torchpce.core.memory import chunks
from torchpce.expansion.derivatives import Derivatives, LeftOut
from torchpce.inputs import Inputs
from torchpce.inputs.near_copies import near_copy_labels

# A group costs the cube of its rows, so a larger one is left out in pieces of this size.
_LARGEST = 512


class CopyGroups:
    """The rows of a fit that leave together: those of near copies, with their derivatives.

    Args:
        labels: ``(rows,)`` equal for those rows.
        run_count: How many rows are the values of runs. They come first.
        device: That of the fit.
    """

    def __init__(self, labels: np.ndarray, run_count: int, device: torch.device) -> None:
        self._run_count = run_count
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        by_size: dict[int, list[np.ndarray]] = {}
        for group in groups:
            for start in range(0, len(group), _LARGEST):
                piece = group[start : start + _LARGEST]
                by_size.setdefault(len(piece), []).append(piece)
        self._batches = [torch.from_numpy(np.stack(pieces)).to(device) for pieces in by_size.values()]

    @classmethod
    def of(cls, inputs: Inputs, x: Tensor, derivatives: Derivatives | None) -> "CopyGroups | None":
        """The groups of ``(n, d)`` runs, or ``None`` if no run has a near copy, or all are copies of one."""
        labels = near_copy_labels(inputs, x)
        if labels.max() + 1 in (1, len(labels)):
            return None
        if derivatives is not None:
            labels = np.concatenate([labels, labels[to_numpy(derivatives.runs)]])
        return cls(labels, len(x), x.device)

    def leave_out_of_process(self, precision: Tensor, residuals: Tensor) -> LeftOut:
        """For a ``(rows, rows)`` precision, and its ``(rows, m)`` product with the outputs."""
        return self.leave_out(lambda rows: precision[rows[:, :, None], rows[:, None]], residuals, 1)

    def leave_out(self, blocks_at: Callable[[Tensor], Tensor], residuals: Tensor, width: int) -> LeftOut:
        """For any such matrix, whose blocks at ``(groups, size)`` rows take ``width`` numbers a row to compute."""
        errors = torch.zeros_like(residuals)
        variances = residuals.new_zeros(len(residuals))
        for batch in self._batches:
            size = batch.shape[1]
            for part in chunks(len(batch), size * max(size, width), budget=2**22):
                rows = batch[part]
                inverses = torch.linalg.inv_ex(blocks_at(rows)).inverse
                errors[rows] = inverses @ residuals[rows]
                variances[rows] = inverses.diagonal(dim1=1, dim2=2).abs()
        one_minus_leverage = variances[: self._run_count].reciprocal().nan_to_num(0.0)
        return LeftOut(errors[: self._run_count].nan_to_num(0.0) * one_minus_leverage[:, None], one_minus_leverage)


def leave_out_of_regression(
    inputs: Inputs, x: Tensor, derivatives: Derivatives | None, left: Tensor, right: Tensor, residuals: Tensor
) -> LeftOut:
    """Each of ``(n, d)`` runs left out with all that belongs to it, for ``(rows, terms)`` factors of a hat matrix."""
    copies = CopyGroups.of(inputs, x, derivatives)
    if copies is not None:
        return copies.leave_out(partial(_residual_blocks, left, right), residuals, left.shape[1])
    if derivatives is not None:
        return derivatives.leave_out_of_regression(left, right, residuals)
    return LeftOut(residuals, 1 - (left * right).sum(dim=1))


def _residual_blocks(left: Tensor, right: Tensor, rows: Tensor) -> Tensor:
    """``(groups, size, size)`` one minus the hat matrix, at ``(groups, size)`` rows."""
    return eye_like(rows.shape[1], left) - left[rows] @ right[rows].mT
