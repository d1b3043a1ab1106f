"""One output of a stochastic simulator: its runs, and draws of the coefficients that are fitted to them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.random import normal
from torchpce.expansion.posterior import DRAWS
from torchpce.inputs import Inputs
from torchpce.solvers.location_scale import LocationScale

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


def laplace_draws(mode: Tensor, precision: Tensor, seed: int) -> Tensor:
    """``(terms, 1 + draws)`` the mode, then draws of the normal distribution with this precision, close about it."""
    white = normal(np.random.default_rng(seed), len(mode), DRAWS, like=mode)
    factor = torch.linalg.cholesky(precision)
    offsets = torch.linalg.solve_triangular(factor.T, white, upper=True)
    return mode[:, None] + pad(offsets / CLOSER, (1, 0))
