"""``UnitField``: joint draws with the correlations of a Gaussian process's posterior, for any kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.random import normal
from torchpce.gp.ensemble import Ensemble
from torchpce.inputs import Inputs
from torchpce.solvers.module_projection import widened_sample

_FEWEST_ANCHORS = 256
_MOST_ANCHORS = 512
_ANCHORS_PER_RUN = 2
# Directions of the anchors' correlation below this eigenvalue hold more rounding than signal.
_LEAST_EIGENVALUE = 1e-3


class UnitField:
    """Random functions with variance 1 at every point.

    They are exact draws at some anchor points, interpolated by the posterior covariance and then rescaled at each
    point. Drawing from the prior and conditioning would need its fine detail, which is all that an accurate fit leaves.

    Args:
        process: An ensemble of one state.
        rng: Draws the anchors and the functions.
        count: How many functions.
        inputs, extend: Where the process has further inputs that follow from these: the function that adds them.
    """

    @torch.no_grad()
    def __init__(
        self,
        process: Ensemble,
        rng: np.random.Generator,
        count: int,
        inputs: Inputs | None = None,
        extend: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._process = process
        self._anchor_count = min(max(_ANCHORS_PER_RUN * len(process.y), _FEWEST_ANCHORS), _MOST_ANCHORS)
        anchors = widened_sample(inputs or process.likelihood.inputs, self._anchor_count, rng)[0].to(process.y.device)
        self._anchors = process.prepare(anchors if extend is None else extend(anchors))
        covariance = process.relative_covariance(self._anchors, self._anchors)[0]
        variances = covariance.diagonal().abs()
        scales = (variances + 1e-6 * variances.median() + 1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(scales[:, None] * covariance * scales)
        kept = values > _LEAST_EIGENVALUE
        self._to_features = scales[:, None] * vectors[:, kept] * values[kept].rsqrt()
        self._scores = normal(rng, int(kept.sum()), count, like=covariance)

    def __call__(self, x: Tensor, count: int) -> Tensor:
        """``(k, count)`` the first few functions at ``(k, d)`` points."""
        return in_chunks(self._unit_features, x, self._anchor_count) @ self._scores[:, :count]

    def _unit_features(self, x: Tensor) -> Tensor:
        covariance = self._process.relative_covariance(self._process.prepare(x), self._anchors)[0]
        features = covariance @ self._to_features
        return features / features.norm(dim=1, keepdim=True).clamp_min(1e-150)
