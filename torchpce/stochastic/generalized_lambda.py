"""The generalised lambda distribution, in the form of Freimer, Kollia, Mudholkar and Lin (1988)."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpce.core.roots import invert
from torchpce.stochastic.distribution import BatchLaw

# The formulas are 0/0 at a shape of 0, so shapes keep this far from it.
_NEAREST = 2e-5


class GeneralizedLambda(BatchLaw):
    """The law with the quantiles ``λ1 + ((u^λ3 - 1) / λ3 - ((1 - u)^λ4 - 1) / λ4) / λ2``.

    A positive shape bounds its tail, and ``log_prob`` is ``-inf`` beyond.

    Args:
        parameters: ``(..., 4)`` the location λ1, the inverse scale λ2, and the shapes λ3 and λ4.
    """

    def __init__(self, parameters: Tensor, validate_args: bool | None = None) -> None:
        shapes = parameters[..., 2:]
        nudge = torch.where(shapes.abs() < _NEAREST, _NEAREST - shapes.detach(), 0.0)
        super().__init__(torch.cat([parameters[..., :2], shapes + nudge], dim=-1), validate_args)

    @property
    def mean(self) -> Tensor:
        location, rate, a, b = _split(self.parameters)
        return torch.where((a > -1) & (b > -1), location + (1 / (b + 1) - 1 / (a + 1)) / rate, math.nan)

    @property
    def variance(self) -> Tensor:
        _, rate, a, b = _split(self.parameters.double())
        cross = ((a + 2).lgamma() + (b + 2).lgamma() - (a + b + 2).lgamma()).expm1() / (a * b * (a + 1) * (b + 1))
        value = (sum(1 / ((2 * shape + 1) * (shape + 1) ** 2) for shape in (a, b)) - 2 * cross) / rate**2
        return torch.where((a > -0.5) & (b > -0.5), value, math.inf).to(self.parameters)

    def icdf(self, value: Any) -> Tensor:
        location, rate, *_ = _split(self.parameters)
        return location + _standard(self._probabilities(value).logit(), self.parameters)[0] / rate

    def cdf(self, value: Any) -> Tensor:
        def function(y: Tensor, parameters: Tensor) -> Tensor:
            logits, excess = _locate(y, parameters, 60.0)
            return torch.where(excess < 0, 0.0, logits.sigmoid())

        return self._apply(function, value, 8)

    def log_prob(self, value: Any) -> Tensor:
        def function(y: Tensor, parameters: Tensor) -> Tensor:
            logits, excess = _locate(y, parameters, 60.0)
            return torch.where(excess == 0, _log_density(logits, parameters), -math.inf)

        return self._apply(function, value, 8)

    def soft_log_prob(self, value: Tensor) -> Tensor:
        """For fitting: past a tail probability of 1e-6 it falls quadratically, so that it is finite everywhere."""
        logits, excess = _locate(value, self.parameters, 14.0)
        return _log_density(logits, self.parameters) - 10 * excess.abs() * (1 + excess.abs())


def _split(parameters: Tensor) -> list[Tensor]:
    return [parameters[..., k] for k in range(4)]


def _standard(logits: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """The quantile for λ1 = 0 and λ2 = 1 at the logit of a probability, and its slope."""
    a, b, below, above = parameters[..., 2], parameters[..., 3], logsigmoid(logits), logsigmoid(-logits)
    return (a * below).expm1() / a - (b * above).expm1() / b, (a * below + above).exp() + (b * above + below).exp()


def _locate(y: Tensor, parameters: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """The logits of the values' probabilities, held within ``±reach``, and how far the values lie beyond that."""
    target, end = (y - parameters[:, 0]) * parameters[:, 1], torch.full_like(y, reach)
    inside = target.clamp(_standard(-end, parameters)[0], _standard(end, parameters)[0])
    outside = target != inside
    logits = invert(_standard, parameters, torch.where(outside, 0.0, inside), inside.asinh() * ~outside, -end, end)
    return torch.where(outside, (target - inside).sign() * reach, logits), target - inside


def _log_density(logits: Tensor, parameters: Tensor) -> Tensor:
    _, rate, a, b = _split(parameters)
    return rate.log() - torch.logaddexp((a - 1) * logsigmoid(logits), (b - 1) * logsigmoid(-logits))
