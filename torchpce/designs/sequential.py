"""The next runs: each is the candidate that most lowers the posterior variance, integrated over the inputs."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.inputs import Inputs
from torchpce.inputs.sampling import unit_sample

#: The ``(k, k)`` posterior covariance at some points, and the variance of a new run's noise.
DesignCovariance = tuple[Tensor, Tensor]
# Points near a threshold come from a pool of this size, of which three quarters have normal scores this much wider.
_POOL = 2**15
_WIDENING = 1.7


def spread_points(inputs: Inputs, count: int, rng: np.random.Generator, device: torch.device) -> tuple[Tensor, Tensor]:
    """``count`` points with weights that integrate over the inputs, then half as many nearer the ends, of weight 0."""
    levels = unit_sample(count + count // 2, len(inputs), "sobol", rng)
    scores = scipy.special.ndtri(levels)
    is_bounded = np.array([marginal.is_bounded for marginal in inputs.marginals])
    scores[count:] *= np.where(is_bounded, 2.0, 1.3)
    x = inputs.from_scores(torch.from_numpy(scores).clamp(-5.5, 5.5).to(device))
    weights = torch.zeros(len(scores), dtype=torch.float64, device="cpu")
    weights[:count] = 1 / count
    return x, weights.to(device)


def points_near(
    inputs: Inputs,
    count: int,
    rng: np.random.Generator,
    device: torch.device,
    log_density: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Points and weights that integrate over the inputs' distribution times a density, which may sit far in a tail."""
    like = torch.empty(0, dtype=torch.float64, device=device)
    scores = normal(rng, _POOL, len(inputs), like=like)
    scores = torch.cat([scores[: _POOL // 4], _WIDENING * scores[_POOL // 4 :]]).clamp(-5.9, 5.9)
    x = inputs.from_scores(scores)

    # The log odds that a point came from the wide part of the pool.
    squares = scores.square().sum(dim=1)
    log_odds = squares / 2 * (1 - _WIDENING**-2) - len(inputs) * np.log(_WIDENING) + np.log(3)
    log_weights = log_density(x).nan_to_num(-1e300) - torch.nn.functional.softplus(log_odds)

    # Priority sampling (Duffield, Lund and Thorup 2007): without replacement, and unbiased.
    log_uniforms = torch.from_numpy(np.log(rng.random(_POOL))).to(log_weights)
    priorities, places = (log_weights - log_uniforms).topk(count + 1)
    kept = places[:-1]
    threshold = priorities[-1]
    return x[kept], log_weights[kept].maximum(threshold).softmax(dim=0)


def least_variance(
    design_covariances: Sequence[DesignCovariance],
    weights: Tensor,
    allowed: Tensor,
    n: int,
    given: int = 0,
    costs: Tensor | float = 1.0,
) -> list[int]:
    """The places of ``n`` points, each the one that leaves the least integrated variance.

    Args:
        design_covariances: The models' beliefs at ``k`` points.
        weights: ``(k,)`` the points' weights in the integral.
        allowed: ``(k,)`` which of them may be chosen.
        n: How many to choose.
        given: This many of the last points are taken first, and not returned.
        costs: ``(k,)`` what a run at each point costs. Its gain is divided by that.
    """
    posteriors = [_ShrinkingCovariance(covariance, noise) for covariance, noise in design_covariances]
    allowed = allowed.clone()
    chosen = []
    for step in progress(range(given + n), "Choosing points"):
        if step < given:
            point = len(weights) - 1 - step
        else:
            gains = torch.zeros_like(weights)
            for posterior in posteriors:
                gains = gains + posterior.gains(weights)
            point = int(torch.where(allowed, gains / costs, -1.0).argmax())
            chosen.append(point)
        allowed[point] = False
        for posterior in posteriors:
            posterior.observe(point)
    return chosen


class _ShrinkingCovariance:
    """A copy of a belief. Observing a point changes it by rank one, whatever the output there turns out to be."""

    def __init__(self, covariance: Tensor, noise: Tensor) -> None:
        self.covariance = covariance.clone()
        self.noise = noise + 1e-9 * covariance.diagonal().abs().mean() + 1e-300

    def gains(self, weights: Tensor) -> Tensor:
        """``(k,)`` how much a run at each point would lower the variance, integrated with ``(k,)`` weights."""
        return weights @ self.covariance.square() / (self.covariance.diagonal().abs() + self.noise)

    def observe(self, point: int) -> None:
        """Condition on a run at one of the points."""
        variance = self.covariance[point, point].abs() + self.noise
        column = self.covariance[point] / variance.sqrt()
        self.covariance.addcmul_(column[:, None], column, value=-1)
