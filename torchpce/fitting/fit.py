"""``Fit``: the models of all outputs, put together in their order and in physical units."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import Result, safe_sqrt
from torchpce.core.linalg import eye_like
from torchpce.core.memory import row_blocks
from torchpce.core.outputs import Outputs
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.model import Part, Paths
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.models.series import Series

T = TypeVar("T")

# Points get their variances and their paths this many at a time.
_POINTS_AT_ONCE = 2048


class Fit:
    """Some runs, and the parts that model their outputs.

    Args:
        runs: The runs.
        varying: The parts for the outputs that vary.
        fitted_inputs: The inputs that their models were fitted in, if the runs' inputs are other ones.

    Attributes:
        parts: Those, and then one for any constant outputs.
        order: ``(m,)`` where each column is, when the parts' columns stand side by side.
    """

    def __init__(self, runs: Runs, varying: Sequence[Part], fitted_inputs: Inputs | None = None) -> None:
        self.runs = runs
        self.fitted_inputs = fitted_inputs
        self.varying = list(varying)
        self._constant = [_constant_part(runs)] if runs.constant.any() else []
        self.parts = self.varying + self._constant
        self.order = torch.cat([part.columns for part in self.parts]).argsort()

    def under(self, inputs: Inputs) -> "Fit":
        """Return the same models, for statistics over other inputs."""
        return Fit(dataclasses.replace(self.runs, inputs=inputs), self.varying, self.fitted_inputs or self.runs.inputs)

    def with_dependence_of(self, inputs: Inputs) -> "Fit":
        """Return the fit for statistics over these inputs, if it was fitted without their dependence."""
        return self if self.runs.inputs.correlated == inputs.correlated else self.under(inputs)

    def of_columns(self, columns: Tensor, outputs: Outputs) -> "Fit":
        """Return the fit of some rising columns, which are these outputs."""
        parts = []
        for part in self.varying:
            if places := torch.isin(part.columns, columns).nonzero()[:, 0].tolist():
                own = part.of_outputs(places)
                parts.append(dataclasses.replace(own, columns=torch.searchsorted(columns, own.columns)))
        return Fit(self.runs.of_columns(columns, outputs), parts, self.fitted_inputs)

    def varies(self, part: Part) -> bool:
        """Return whether a part is not that of the constant outputs."""
        return all(part is not constant for constant in self._constant)

    def by_column(self) -> list[Part]:
        """Return the part that each column belongs to."""
        side_by_side = [part for part in self.parts for _ in range(len(part.columns))]
        return [side_by_side[place] for place in self.order.cpu().tolist()]

    def column(self, column: int) -> Part:
        """Return a part that holds one column alone."""
        part = self.by_column()[column]
        return part.of_outputs([part.columns.cpu().tolist().index(column)])

    def each(self, function: Callable[[Any, Part], T]) -> T | list[T | None] | None:
        """Return something of each column's leading model and its part, or ``None`` for a constant column.

        The results are in a list, unless ``y`` was a vector.
        """
        values = [function(part.model.leading(), part) if self.varies(part) else None for part in self.by_column()]
        return values[0] if self.runs.outputs.single and len(values) == 1 else values

    def by_output(self, function: Callable[[Any, Part], Tensor], shape: tuple[int, ...] = ()) -> Result:
        """Return a tensor of each part's leading model along the output axis, with NaN for a constant output."""

        def of_part(part: Part) -> Tensor:
            values = function(part.model.leading(), part) if self.varies(part) else part.scale * torch.nan
            return values.expand(*shape, len(part.columns))

        return self.runs.outputs.by_column(self.gather(of_part))

    def gather(self, function: Callable[[Part], Tensor]) -> Tensor:
        """Return the ``(..., outputs)`` results of each part, side by side in the order of the outputs."""
        return self.join([function(part) for part in self.parts])

    def join(self, blocks: list[Tensor]) -> Tensor:
        """Return one block of ``(..., outputs)`` values for each part, side by side in the order of the outputs."""
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=-1)[..., self.order]

    def loo_residuals(self) -> Tensor:
        """Return the ``(n, m)`` residuals of runs left out."""
        return self.gather(lambda part: part.scale * part.model.loo_residuals)

    def selection_errors(self) -> Tensor:
        """Return each output's fairest relative error that needs no further fit."""
        return self.runs.relative_error(self.gather(lambda part: part.scale * part.model.selection_residuals()))

    def mean(self, x: Tensor) -> Tensor:
        """Return the ``(k, m)`` mean at ``(k, d)`` points."""
        return self.gather(lambda part: part.shift + part.scale * part.model.mean(x))

    def predict(self, x: Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the ``(k, m)`` mean and its standard deviation, with or without a new run's noise."""

        def of_part(block: Tensor, part: Part) -> Tensor:
            prediction = part.model.predict(block)
            std = safe_sqrt(prediction.run_variance if noise else prediction.variance)
            return torch.stack([part.shift + part.scale * prediction.mean, part.scale * std])

        both = torch.cat([self.gather(partial(of_part, rows)) for rows in row_blocks(x, _POINTS_AT_ONCE)], dim=1)
        return both[0], both[1]

    def predict_jointly(self, x: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """Return the ``(k, m)`` mean, and each output's ``(k, k, m)`` covariance with or without each run's noise."""
        same_run = eye_like(len(x), x)[..., None]
        means = []
        covariances = []
        for part in self.parts:
            mean, covariance, noise_variance = part.model.predict_jointly(x)
            means.append(part.shift + part.scale * mean)
            covariances.append(part.scale**2 * (covariance + same_run * noise_variance if noise else covariance))
        return self.join(means), self.join(covariances)

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """Return the ``(k, levels, m)`` quantiles of a new run, for a vector of probabilities."""

        def of_part(block: Tensor, part: Part) -> Tensor:
            return part.shift + part.scale * part.model.predict(block).quantiles(levels)

        blocks = row_blocks(x, max(4 * _POINTS_AT_ONCE // max(len(levels), 4), 1))
        return torch.cat([self.gather(partial(of_part, block)) for block in blocks])

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Return draws of all outputs, which map ``(k, d)`` points to ``(count, k, m)`` values."""
        return partial(self._paths, [part.model.paths(count, rng) for part in self.parts])

    def _paths(self, by_part: Sequence[Paths], x: Tensor) -> Tensor:
        def of_block(block: Tensor) -> Tensor:
            pairs = zip(self.parts, by_part, strict=True)
            return self.join([part.shift + part.scale * paths(block) for part, paths in pairs])

        return torch.cat([of_block(block) for block in row_blocks(x, _POINTS_AT_ONCE)], dim=1)


def _constant_part(runs: Runs) -> Part:
    """Return the part of the outputs that never vary. Their runs differ from its level by rounding alone."""
    columns = runs.constant.nonzero()[:, 0]
    y = runs.y[:, columns]
    level = y.detach().median(dim=0).values
    model = Series(Posterior(Basis(runs.inputs, 0).to(y.device), (y - level).mean(dim=0, keepdim=True)))
    model.loo_residuals = torch.zeros_like(y.detach())
    return Part(model, columns, level, torch.ones_like(level))
