"""The Lomax distribution, which Pyro lacks."""

from typing import ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all


class Lomax(TorchDistribution):
    """An exponential variable whose rate is ``Gamma(tail, scale)``: ``P(X > x) = (1 + x / scale)^-tail``."""

    arg_constraints: ClassVar = {"scale": constraints.positive, "tail": constraints.positive}
    support = constraints.positive
    has_rsample = True

    def __init__(self, scale: Tensor, tail: Tensor) -> None:
        self.scale, self.tail = broadcast_all(scale, tail)
        super().__init__(self.scale.shape)

    def expand(self, batch_shape: torch.Size, _instance: object = None) -> "Lomax":
        return Lomax(self.scale.expand(batch_shape), self.tail.expand(batch_shape))

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        exponential = self.scale.new_empty(self._extended_shape(sample_shape)).exponential_()
        limits = torch.finfo(self.scale.dtype)
        return (self.scale * torch.expm1(exponential / self.tail)).clamp(limits.tiny, limits.max)

    def log_prob(self, value: Tensor) -> Tensor:
        log_scale = self.scale.log()
        return self.tail.log() - log_scale - (self.tail + 1) * ((self.scale + value).log() - log_scale)
