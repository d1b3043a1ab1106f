"""``Quantile``: one quantile of a stochastic simulator's fitted response, as a function of the inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.expansion.model import Model, Paths
from torchpce.expansion.posterior import recycled
from torchpce.expansion.prediction import Prediction
from torchpce.stochastic.distribution import BatchDistribution
from torchpce.stochastic.response import CLOSER


@dataclass(eq=False)
class Quantile(Model):
    """Its paths are linear in the draws of the response's coefficients: the delta method.

    Attributes:
        basis: The polynomials of the inputs.
        drawn: ``(1 + draws, terms, k)`` the mode and its close draws, for each of the distribution's parameters.
        distribution: From ``(n, k)`` parameters to their distributions.
        probability: Which quantile.
    """

    basis: Basis
    drawn: Tensor
    distribution: Callable[[Tensor], BatchDistribution]
    probability: float

    def __post_init__(self) -> None:
        self.inputs = self.basis.inputs

    def mean(self, x: Tensor) -> Tensor:
        return self.distribution(self.basis(x) @ self.drawn[0]).icdf(self.probability)[:, None]

    def predict(self, x: Tensor) -> Prediction:
        mean = self.mean(x)
        return Prediction(mean, (self._paths(len(self.drawn) - 1, x) - mean).square().mean(dim=0))

    def paths(self, count: int, rng: object, cautious: bool = False) -> Paths:
        return partial(self._paths, count)

    @torch.inference_mode(False)  # Also enables gradients.
    def _paths(self, count: int, x: Tensor, prediction: object = None) -> Tensor:
        design = self.basis(x.detach().clone())
        parameters = (design @ self.drawn[0]).requires_grad_()
        quantiles = self.distribution(parameters).icdf(self.probability)
        (in_parameters,) = torch.autograd.grad(quantiles.sum(), parameters)
        slopes = (design[:, :, None] * in_parameters[:, None]).flatten(1)
        offsets = CLOSER * (recycled(self.drawn[1:], count) - self.drawn[0]).flatten(1)
        return (quantiles.detach() + offsets @ slopes.T)[..., None]
