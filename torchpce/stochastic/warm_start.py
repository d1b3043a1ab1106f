"""Algorithm 1 of Zhu and Sudret (2022): starting points, and the falling path of σ along which a fit is carried.

Everything is in units of the scatter about a fitted mean, where the paper's range for σ is from 0.1 to 1.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpce.core.random import normal
from torchpce.stochastic.layout import is_latent, is_latent_slope
from torchpce.stochastic.likelihood import Likelihood

SIGMAS = (0.7, 0.55, 0.42, 0.3, 0.2, 0.14, 0.1)
#: The σ at which the starting points are compared.
FIRST_SIGMA = SIGMAS[1]
#: Takes the arguments of ``maximise``, and gives its results.
Optimiser = Callable[[Likelihood, Tensor, float, Tensor], tuple[Tensor, Tensor]]

_STARTS = 4
_START_NORM = 0.7


def path_to(sigma: float) -> list[float]:
    """Falling values that end at ``sigma``."""
    larger = [value for value in SIGMAS if value > sigma]
    return [*larger, sigma]


def starting_points(indices: Tensor, rng: np.random.Generator, device: torch.device) -> Tensor:
    """``(starts, terms)`` coefficients. The first start rises with the latent variable, and the others are random."""
    precision = weak_precision(indices).to(device)
    draws = normal(rng, _STARTS, len(indices), like=precision) * precision.rsqrt()
    starts = torch.where(is_latent(indices).to(device), draws, 0.0)
    rising = is_latent_slope(indices).to(precision)
    starts[0] = starts[0] + 10 * rising * starts[0].norm()
    return _START_NORM * starts / starts.norm(dim=1, keepdim=True).clamp_min(1e-300)


def first_guess(likelihood: Likelihood, indices: Tensor, rng: np.random.Generator, optimiser: Optimiser) -> Tensor:
    """``(terms,)`` the best solution from the starting points."""
    starts = starting_points(indices, rng, likelihood.y.device)
    solutions, losses = optimiser(likelihood, starts, FIRST_SIGMA, weak_precision(indices).to(starts))
    return solutions[int(losses.argmin())]


def weak_precision(indices: Tensor) -> Tensor:
    """``(terms,)`` precisions of a prior that only keeps terms which the runs can't see from running away."""
    total_degrees = indices.sum(dim=1).double()
    return torch.where(is_latent(indices), 2.0 ** (total_degrees - 1), 1.0)
