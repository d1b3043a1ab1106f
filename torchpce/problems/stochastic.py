"""The three stochastic simulators of Zhu and Sudret (2022)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal

from torchpce.core.arrays import FloatArray, Result, in_kind, to_numpy
from torchpce.core.random import RandomState, make_seed, normal
from torchpce.inputs import Inputs, Uniform

_POPULATION = 2000
_MODE_STD = 0.8
_MODE_WEIGHTS = (0.4, 0.6)


@dataclass(frozen=True)
class StochasticProblem:
    """A simulator whose output is random: call it on ``(..., d)`` values for one run at each."""

    name: str
    inputs: Inputs
    simulate: Callable[[Tensor, np.random.Generator], Tensor]
    law: Callable[[Tensor], Distribution] | None = None

    @overload
    def __call__(self, X: Tensor, random_state: RandomState = None) -> Tensor: ...
    @overload
    def __call__(self, X: Any, random_state: RandomState = None) -> FloatArray: ...
    def __call__(self, X: Any, random_state: RandomState = None) -> Result:
        # A stream of its own, so that using the design's seed again does not tie the outputs to the design.
        rng = np.random.default_rng(make_seed(random_state))
        y = self.simulate(self.inputs.columns(X), rng)
        return in_kind(y, isinstance(X, Tensor))

    def conditional(self, X: Any) -> Distribution:
        """The exact distribution of the output at each point."""
        if self.law is None:
            raise ValueError(f"The distribution of {self.name} has no closed form. Use replications(X, count).")
        return self.law(self.inputs.columns(X))

    @overload
    def replications(self, X: Tensor, count: int, random_state: RandomState = None) -> Tensor: ...
    @overload
    def replications(self, X: Any, count: int, random_state: RandomState = None) -> FloatArray: ...
    def replications(self, X: Any, count: int, random_state: RandomState = None) -> Result:
        """``(n, count)`` runs at ``(n, d)`` points."""
        points = self.inputs.columns(X)[:, None].expand(-1, count, -1)
        return in_kind(self(points, random_state), isinstance(X, Tensor))


def brownian_motion() -> StochasticProblem:
    """A stock's price after a year of geometric Brownian motion from 1, which is lognormal."""
    inputs = Inputs({"drift": Uniform(0, 0.1), "volatility": Uniform(0.1, 0.4)})
    return StochasticProblem("brownian_motion", inputs, _price, _price_distribution)


def sir() -> StochasticProblem:
    """How many of 2,000 people an outbreak newly infects, by Gillespie's algorithm on all runs at once."""
    rate = Uniform(0.5, 0.75)
    marginals = {"susceptible": Uniform(1200, 1800), "infected": Uniform(20, 200), "contact": rate, "recovery": rate}
    return StochasticProblem("sir", Inputs(marginals), _outbreak_size)


def bimodal() -> StochasticProblem:
    """Two normal distributions of standard deviation 0.8 and weights 0.4 and 0.6, which cross as the input rises."""
    return StochasticProblem("bimodal", Inputs({"x": Uniform(0, 1)}), _either_mode, _bimodal_distribution)


def _price_distribution(X: Tensor) -> LogNormal:
    drift = X[..., 0]
    volatility = X[..., 1]
    return LogNormal(drift - volatility.square() / 2, volatility)


def _price(X: Tensor, rng: np.random.Generator) -> Tensor:
    distribution = _price_distribution(X)
    noise = normal(rng, *X.shape[:-1], like=X)
    return (distribution.loc + distribution.scale * noise).exp()


def _modes(X: Tensor) -> Tensor:
    """``(..., 2)`` the means of the two components at ``(..., 1)`` points."""
    hump = 4 * (math.pi * X).sin().square()
    slope = 4 * X - 2
    return torch.cat([hump + slope, hump - slope], dim=-1)


def _bimodal_distribution(X: Tensor) -> Distribution:
    from torchpce.stochastic import NormalMixture  # It loads Pyro, which no other problem needs.

    return NormalMixture(_modes(X), _MODE_STD, list(_MODE_WEIGHTS))


def _either_mode(X: Tensor, rng: np.random.Generator) -> Tensor:
    shape = X.shape[:-1]
    takes_first = np.asarray(rng.random(shape) < _MODE_WEIGHTS[0])
    modes = _modes(X)
    means = torch.where(torch.from_numpy(takes_first).to(X.device), modes[..., 0], modes[..., 1])
    return means + _MODE_STD * normal(rng, *shape, like=X)


def _outbreak_size(X: Tensor, rng: np.random.Generator) -> Tensor:
    """The final size needs only the order of events, so each step draws the recoveries before the next infection."""
    susceptible, infected, contact_rate, recovery_rate = to_numpy(X).reshape(-1, 4).T
    susceptible = susceptible.round()
    infected = infected.round()
    odds_per_susceptible = contact_rate / recovery_rate / _POPULATION
    sizes = np.zeros(len(infected))

    spreading = np.flatnonzero((susceptible > 0) & (infected > 0))
    infections = 0
    while len(spreading):
        odds = odds_per_susceptible[spreading] * (susceptible[spreading] - infections)
        recoveries = rng.geometric(odds / (1 + odds)) - 1
        infected[spreading] -= recoveries
        spreading = spreading[infected[spreading] > 0]
        infections += 1
        infected[spreading] += 1
        sizes[spreading] = infections
        spreading = spreading[susceptible[spreading] > infections]
    return torch.from_numpy(sizes).to(X).view(X.shape[:-1])
