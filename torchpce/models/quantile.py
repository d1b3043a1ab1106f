"""``QuantileFunction``: one quantile of a fitted response as a function of the inputs, with its draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.stochastic.distribution import BatchDistribution
from torchpce.stochastic.functions import ChaosFunctions, LambdaFunctions
from torchpce.stochastic.mixture import LatentPolynomial
from torchpce.stochastic.modules import lambda_distribution
from torchpce.stochastic.response import CLOSER, Response

_DRAWS = 256


@dataclass(frozen=True)
class QuantileFunction:
    """A ``JointFunction``. Its draws are linear in those of the coefficients: the delta method.

    Attributes:
        basis: The polynomials of the inputs.
        coefficients: ``(1 + draws, terms, k)`` the mode and its close draws, for each of the distribution's parameters.
        distribution: From ``(n, k)`` parameters to their distributions.
        probability: Which quantile.
    """

    basis: Basis
    coefficients: Tensor
    distribution: Callable[[Tensor], BatchDistribution]
    probability: float

    @classmethod
    def of(cls, response: Response, probability: float) -> "QuantileFunction":
        """That of either kind of response."""
        functions = response.functions
        if isinstance(functions, LambdaFunctions):
            return cls(functions.basis, functions.coefficients[: 1 + _DRAWS], lambda_distribution, probability)
        assert isinstance(functions, ChaosFunctions)
        module = functions.module
        coefficients = module.layout.table(functions.coefficients.T[: 1 + _DRAWS]).mT
        distribution = partial(LatentPolynomial, sigma=module.sigma, latent=module.latent)
        return cls(module.layout.basis, coefficients, distribution, probability)

    def mean(self, x: Tensor) -> Tensor:
        return self.distribution(self.basis(x) @ self.coefficients[0]).icdf(self.probability)

    def draws(self, x: Tensor, count: int) -> Tensor:
        _, draws = self.mean_and_draws(x)
        return draws[:, torch.arange(count, device=x.device) % draws.shape[1]]

    @torch.inference_mode(False)  # Also enables gradients.
    def mean_and_draws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        design = self.basis(x.detach().clone())
        parameters = (design @ self.coefficients[0]).requires_grad_()
        quantiles = self.distribution(parameters).icdf(self.probability)
        (in_parameters,) = torch.autograd.grad(quantiles.sum(), parameters)
        slopes = (design[:, :, None] * in_parameters[:, None]).flatten(1)
        offsets = CLOSER * (self.coefficients[1:] - self.coefficients[0]).flatten(1)
        quantiles = quantiles.detach()
        return quantiles, quantiles[:, None] + slopes @ offsets.T
