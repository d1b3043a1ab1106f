"""One output across the inputs' distribution, for the posterior mean and for each draw."""

from dataclasses import dataclass
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import Array_co
from torchpce.core.estimate import Estimate
from torchpce.core.outputs import Outputs
from torchpce.core.random import normal
from torchpce.expansion.model import UNBOUNDED
from torchpce.statistics.analysis import Analysis, Array
from torchpce.statistics.subset_simulation import WeightedSamples

_POINTS = 2**15
_COSTLY_POINTS = 6144


@dataclass(frozen=True)
class OutputDraws(Generic[Array_co]):
    """``(1 + draws, n)`` samples, the mean's row first. Each draw's ``weights`` are shaken, as in a Bayesian bootstrap.

    Attributes:
        bounds: The output's floor and ceiling.
        outputs: The kind of the model's results.
    """

    samples: Tensor
    weights: Tensor
    bounds: tuple[float, float]
    outputs: Outputs[Array_co]

    def quantiles(self, probabilities: list[float], level: float) -> Estimate[Tensor]:
        """``(k,)`` quantiles. The samples reach to about 0.1% in each tail; ``tails.quantile`` goes further."""
        tails = 1 - self.samples.new_tensor(probabilities)
        rows = WeightedSamples(self.samples, self.weights).upper_quantiles(tails).clamp(*self.bounds)
        names = tuple(map(str, probabilities))
        return Estimate.from_draws(rows[0], rows[1:] if len(rows) > 1 else None, level, names=names)


@torch.no_grad()
def output_draws(analysis: Analysis[Array], output: str | int | None) -> OutputDraws[Array]:
    """At quasi-random points."""
    rng = np.random.default_rng(0)
    sampled = analysis.sampled(output)
    count = _COSTLY_POINTS if sampled.has_costly_draws else _POINTS
    points = sampled.points(count, stratified=sampled.has_costly_draws)
    samples = sampled.with_draws(points.x, normal(rng, count, like=points.x)).T

    weights = torch.from_numpy(rng.exponential(size=samples.shape)).to(samples)
    weights[0] = 1
    weights = weights * points.weights
    weights = weights / weights.sum(dim=1, keepdim=True)
    bounds = UNBOUNDED if sampled.bounds is None else (float(sampled.bounds[0]), float(sampled.bounds[1]))
    return OutputDraws(samples, weights, bounds, analysis.outputs)
