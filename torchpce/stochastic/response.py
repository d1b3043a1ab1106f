"""``Response``: one output's fitted distribution, and draws of its coefficients."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchpce.core.random import normal
from torchpce.expansion import Posterior
from torchpce.expansion.posterior import DRAWS
from torchpce.stochastic.functions import Functions

# Very different coefficients give nearly the same law, along curves that a normal approximation leaves. So draws
# stay this many times closer to the mode, and statistics are linearised.
CLOSER = 1000.0


@dataclass(frozen=True)
class Response:
    """One output's model, in physical units: its module, its ``Functions``, and the mean's left-out residuals."""

    module: nn.Module
    functions: Functions
    loo_residuals: Tensor

    @property
    def noise(self) -> Tensor:
        return self.loo_residuals.new_zeros(1)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        law = self.module(x)
        return law.mean[:, None], law.variance[:, None] if variance else None

    def covariance(self, x: Tensor) -> Tensor:
        return self.module(x).variance.diag()[..., None]

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return []

    def posterior(self) -> Posterior:
        return self.functions.posterior("output")


def laplace_draws(mode: Tensor, precision: Tensor, seed: int) -> Tensor:
    """``(terms, 1 + draws)`` the mode, then draws of the normal law with this precision, close about it."""
    white = normal(np.random.default_rng(seed), len(mode), DRAWS, like=mode)
    offsets = torch.linalg.solve_triangular(torch.linalg.cholesky(precision).T, white, upper=True)
    return mode[:, None] + torch.nn.functional.pad(offsets / CLOSER, (1, 0))
