"""``Prediction``: what a model says about some points, and ``Formula``, the same in the steps of an export."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.graph import Value


class Prediction:
    """The normal distributions of ``m`` outputs at ``k`` points. A subclass gives distributions of another shape.

    Attributes:
        mean: ``(k, m)`` the mean of a new run.
        variance: ``(k, m)`` the variance of the output without its noise.
        run_variance: ``(k, m)`` the variance of a new run of weight 1, with its noise.
    """

    def __init__(self, mean: Tensor, variance: Tensor, noise: Tensor | float = 0.0) -> None:
        self.mean = mean
        self.variance = variance
        self.run_variance = variance + noise

    @property
    def normal(self) -> "Prediction":
        """The prediction on the scale where it is normal."""
        return self

    def to_normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``(..., m)`` outputs on the scale of ``normal``, and the slopes of that map."""
        return y, torch.ones_like(y)

    def from_normal(self, z: Tensor) -> Tensor:
        """Return the outputs for ``(..., m)`` values on the scale of ``normal``."""
        return z

    def quantiles(self, levels: Tensor) -> Tensor:
        """Return the ``(k, levels, m)`` quantiles of a new run, for a vector of probabilities."""
        stds = safe_sqrt(self.normal.run_variance)
        scores = torch.special.ndtri(levels)
        return self.from_normal(self.normal.mean[:, None] + scores[:, None] * stds[:, None])


class Formula(NamedTuple):
    """The ``mean``, the ``variance`` and the ``run_variance`` of a ``Prediction``, as steps of a graph."""

    mean: Value
    variance: Value
    run_variance: Value
