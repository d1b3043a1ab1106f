"""The generalised lambda distribution, in the form of Freimer, Kollia, Mudholkar and Lin (1988).

Below, ``rate`` is λ2, and ``left`` and ``right`` are the shapes λ3 and λ4 of the two tails.
"""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpce.core.roots import invert
from torchpce.stochastic.distribution import BatchDistribution

# The formulas are 0/0 at a shape of 0, so shapes keep this far from it.
_SMALLEST_SHAPE = 2e-5
# The logits of the tail probabilities at which the support is taken to end, and at which the soft density leaves it.
_LAST_LOGIT = 60.0
_LAST_SOFT_LOGIT = 14.0
# About how many numbers the search for one value's probability works on.
_WIDTH = 8


class GeneralizedLambda(BatchDistribution):
    """The distribution with the quantiles ``λ1 + ((u^λ3 - 1) / λ3 - ((1 - u)^λ4 - 1) / λ4) / λ2``.

    A positive shape bounds its tail, and ``log_prob`` is ``-inf`` beyond.

    Args:
        parameters: ``(..., 4)`` the location λ1, the inverse scale λ2, and the shapes λ3 and λ4.
    """

    def __init__(self, parameters: Tensor, validate_args: bool | None = None) -> None:
        shapes = parameters[..., 2:]
        nudge = torch.where(shapes.abs() < _SMALLEST_SHAPE, _SMALLEST_SHAPE - shapes.detach(), 0.0)
        super().__init__(torch.cat([parameters[..., :2], shapes + nudge], dim=-1), validate_args)

    @property
    def mean(self) -> Tensor:
        location, rate, left, right = _lambdas(self.parameters)
        exists = (left > -1) & (right > -1)
        return torch.where(exists, location + (1 / (right + 1) - 1 / (left + 1)) / rate, math.nan)

    @property
    def variance(self) -> Tensor:
        _, rate, left, right = _lambdas(self.parameters.double())
        left_variance = 1 / ((2 * left + 1) * (left + 1) ** 2)
        right_variance = 1 / ((2 * right + 1) * (right + 1) ** 2)
        log_gammas = (left + 2).lgamma() + (right + 2).lgamma() - (left + right + 2).lgamma()
        covariance = log_gammas.expm1() / (left * right * (left + 1) * (right + 1))
        variance = (left_variance + right_variance - 2 * covariance) / rate**2
        exists = (left > -0.5) & (right > -0.5)
        return torch.where(exists, variance, math.inf).to(self.parameters)

    def icdf(self, value: ArrayLike) -> Tensor:
        location, rate, _, _ = _lambdas(self.parameters)
        quantile, _ = _standard_quantile(self._as_probabilities(value).logit(), self.parameters)
        return location + quantile / rate

    def cdf(self, value: ArrayLike) -> Tensor:
        def probability(y: Tensor, parameters: Tensor) -> Tensor:
            logits, excess = _logits_and_excess(y, parameters, _LAST_LOGIT)
            return torch.where(excess < 0, 0.0, logits.sigmoid())

        return self._map_rows(probability, value, _WIDTH)

    def log_prob(self, value: ArrayLike) -> Tensor:
        def log_density(y: Tensor, parameters: Tensor) -> Tensor:
            logits, excess = _logits_and_excess(y, parameters, _LAST_LOGIT)
            return torch.where(excess == 0, _log_density(logits, parameters), -math.inf)

        return self._map_rows(log_density, value, _WIDTH)

    def soft_log_prob(self, value: Tensor) -> Tensor:
        """For fitting: past a tail probability of 1e-6 it falls quadratically, so that it is finite everywhere."""
        logits, excess = _logits_and_excess(value, self.parameters, _LAST_SOFT_LOGIT)
        return _log_density(logits, self.parameters) - 10 * excess.abs() * (1 + excess.abs())


def _lambdas(parameters: Tensor) -> list[Tensor]:
    return [parameters[..., k] for k in range(4)]


def _standard_quantile(logits: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """The quantile for λ1 = 0 and λ2 = 1 at the logit of a probability, and its slope."""
    left = parameters[..., 2]
    right = parameters[..., 3]
    log_below = logsigmoid(logits)
    log_above = logsigmoid(-logits)
    quantile = (left * log_below).expm1() / left - (right * log_above).expm1() / right
    slope = (left * log_below + log_above).exp() + (right * log_above + log_below).exp()
    return quantile, slope


def _logits_and_excess(y: Tensor, parameters: Tensor, last_logit: float) -> tuple[Tensor, Tensor]:
    """The logits of ``(n,)`` values' probabilities, held within ``±last_logit``, and how far the values lie beyond."""
    standard = (y - parameters[:, 0]) * parameters[:, 1]
    end = torch.full_like(y, last_logit)
    lowest, _ = _standard_quantile(-end, parameters)
    highest, _ = _standard_quantile(end, parameters)
    clamped = standard.clamp(lowest, highest)
    outside = standard != clamped
    target = torch.where(outside, 0.0, clamped)
    logits = invert(_standard_quantile, parameters, target, target.asinh(), -end, end)
    excess = standard - clamped
    return torch.where(outside, excess.sign() * last_logit, logits), excess


def _log_density(logits: Tensor, parameters: Tensor) -> Tensor:
    _, rate, left, right = _lambdas(parameters)
    return rate.log() - torch.logaddexp((left - 1) * logsigmoid(logits), (right - 1) * logsigmoid(-logits))
