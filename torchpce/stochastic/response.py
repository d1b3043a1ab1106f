"""One output of a stochastic simulator: its runs, its fitted distribution, and draws of its coefficients."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.random import normal
from torchpce.expansion import Posterior
from torchpce.expansion.posterior import DRAWS
from torchpce.inputs import Inputs
from torchpce.solvers.location_scale import LocationScale
from torchpce.stochastic.functions import Functions
from torchpce.stochastic.modules import LambdaExpansion, StochasticExpansion

# Very different coefficients give nearly the same distribution, along curves that a normal approximation leaves. So
# draws stay this many times closer to the mode, and statistics are linearised.
CLOSER = 1000.0


@dataclass(frozen=True)
class ScatteredOutput:
    """One output as ``shift + scale * y``.

    Attributes:
        x: ``(n, d)`` the runs' inputs.
        y, weights: ``(n,)``, the weights with a mean of 1.
        start: A first fit of the mean and the variance of ``y``.
    """

    inputs: Inputs
    x: Tensor
    y: Tensor
    weights: Tensor
    shift: float
    scale: float
    start: LocationScale

    @property
    def scatter(self) -> float:
        """The standard deviation of ``y`` about its fitted mean, from runs left out."""
        return float(self.start.left_out.square().mean().sqrt())

    @property
    def loo_residuals(self) -> Tensor:
        """``(n, 1)`` the mean's left-out residuals, in physical units."""
        return self.start.left_out[:, None] * self.scale


@dataclass(frozen=True)
class Response:
    """One output's model, in physical units: its module, its ``Functions``, and the mean's left-out residuals.

    ``cv_score`` is the mean log density of the runs that the search held out, if there was one.
    """

    module: StochasticExpansion | LambdaExpansion
    functions: Functions
    loo_residuals: Tensor
    cv_score: float = math.nan

    @property
    def noise(self) -> Tensor:
        return self.loo_residuals.new_zeros(1)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        distribution = self.module(x)
        if not variance:
            return distribution.mean[:, None], None
        return distribution.mean[:, None], distribution.variance[:, None]

    def noise_at(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), 1)

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        return self.module(x).icdf(levels[:, None]).T[..., None]

    def covariance(self, x: Tensor) -> Tensor:
        return self.module(x).variance.diag()[..., None]

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return []

    def posterior(self) -> Posterior:
        return self.functions.posterior("output")


def laplace_draws(mode: Tensor, precision: Tensor, seed: int) -> Tensor:
    """``(terms, 1 + draws)`` the mode, then draws of the normal distribution with this precision, close about it."""
    white = normal(np.random.default_rng(seed), len(mode), DRAWS, like=mode)
    factor = torch.linalg.cholesky(precision)
    offsets = torch.linalg.solve_triangular(factor.T, white, upper=True)
    return mode[:, None] + pad(offsets / CLOSER, (1, 0))
