"""Draws of hyperparameters by Hamiltonian Monte Carlo, from the mode and an estimate of the curvature there."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.optimize import Objective
from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.gp.likelihood import MarginalLikelihood

_ACCEPTANCE = 0.7
# No direction is given a step as if its posterior standard deviation were above this.
_WIDEST = 3.0
# A path whose energy has grown by this much has diverged.
_DIVERGED = 100.0


class Chain(NamedTuple):
    """How many draws are kept, how many come before them, and the leapfrog steps of each."""

    draws: int
    warm_up: int = 8
    leaps: int = 6


class _Position(NamedTuple):
    x: Tensor
    loss: float
    gradient: Tensor


def draw_hyperparameters(likelihood: MarginalLikelihood, mode: Tensor, chain: Chain, seed: int) -> list[Tensor]:
    """Raw vectors from their posterior."""
    rng = np.random.default_rng([seed, 0])
    with torch.inference_mode(False):
        return sample_hyperparameters(likelihood.loss, mode, likelihood.curvature(mode, rng), chain, rng)


def sample_hyperparameters(
    objective: Objective, mode: Tensor, curvature: Tensor, chain: Chain, rng: np.random.Generator
) -> list[Tensor]:
    """Successive states of a chain whose target is ``exp(-loss)``.

    Laplace's approximation alone would not do: the loss is flat on one side of a small amplitude and
    steep on the other. Here it only sets the mass matrix, and the step size adapts.
    """
    values, vectors = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
    root = vectors * values.clamp_min(_WIDEST**-2).rsqrt()
    position = _Position(mode, *objective(mode))
    step = 0.7 * len(mode) ** -0.25
    draws = []
    for iteration in progress(range(chain.warm_up + chain.draws), "Drawing hyperparameters"):
        momentum = normal(rng, len(mode), like=mode)
        proposal, chance = _leapfrog(objective, position, momentum, root, step * rng.uniform(0.7, 1.3), chain.leaps)
        if rng.random() < chance:
            position = proposal
        step *= math.exp((chance - _ACCEPTANCE) / math.sqrt(1 + iteration))
        draws.append(position.x)
    return draws[chain.warm_up :]


def _leapfrog(
    objective: Objective, position: _Position, momentum: Tensor, root: Tensor, step: float, leaps: int
) -> tuple[_Position, float]:
    """The end of one path, and the probability of accepting it."""
    energy = position.loss + float(momentum @ momentum) / 2
    gain = 0.0
    for _ in range(leaps):
        momentum = momentum - step / 2 * (position.gradient @ root)
        x = position.x + step * (root @ momentum)
        position = _Position(x, *objective(x))
        momentum = momentum - step / 2 * (position.gradient @ root)
        gain = energy - position.loss - float(momentum @ momentum) / 2
        if not gain > -_DIVERGED:
            return position, 0.0
    return position, math.exp(min(gain, 0))
