"""One output as the sampled statistics see it: a polynomial, or a function that a polynomial only approximates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.expansion import Expansion
from torchpce.expansion.posterior import DrawnFunction
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import quasi_points

# A function is evaluated at one in this many of the points that its polynomial ranks.
_CANDIDATES_PER_POINT = 16


class WeightedPoints(NamedTuple):
    """``(n, d)`` points that stand for the inputs' distribution, with ``(n,)`` weights that sum to 1."""

    x: Tensor
    weights: Tensor


class DrawnExpansion(NamedTuple):
    """One output with a column for its mean and for each thinned draw, and the variance that each leaves out."""

    expansion: Expansion
    hidden_variance: Tensor


class SampledOutput(Protocol):
    """What a sampled statistic needs of one real output."""

    @property
    def is_costly(self) -> bool:
        """Whether a statistic can afford only some ten thousand points."""

    @property
    def polynomial(self) -> Expansion:
        """The expected coefficients: the output itself, or a cheap approximation of a costly one."""

    @property
    def variance(self) -> Tensor:
        """The variance of ``mean`` over the inputs."""

    @property
    def hidden_variance(self) -> Tensor:
        """``(1 + draws,)`` the variance that each column of ``with_draws`` leaves out."""

    def mean(self, x: Tensor) -> Tensor:
        """``(...)`` the prediction at ``(..., d)`` points."""

    def with_draws(self, x: Tensor) -> Tensor:
        """``(k, 1 + draws)`` the prediction at ``(k, d)`` points, and then each posterior draw, if there are any."""

    def points(self, count: int, seed: int = 0) -> WeightedPoints:
        """Points at which to sample the output's distribution."""


@dataclass(frozen=True)
class PolynomialOutput:
    """A ``SampledOutput`` that is its expansion.

    Attributes:
        polynomial: The expected coefficients.
        make_draws: Gives the coefficients with a column for each draw. They are costly to make, so only on demand.
    """

    polynomial: Expansion
    make_draws: Callable[[], DrawnExpansion]
    is_costly = False

    @cached_property
    def drawn(self) -> DrawnExpansion:
        """The mean and the draws as one expansion."""
        return self.make_draws()

    @property
    def variance(self) -> Tensor:
        return self.polynomial.variance()

    @property
    def hidden_variance(self) -> Tensor:
        return self.drawn.hidden_variance

    def mean(self, x: Tensor) -> Tensor:
        return self.polynomial(x)

    def with_draws(self, x: Tensor) -> Tensor:
        return self.drawn.expansion(x)

    def points(self, count: int, seed: int = 0) -> WeightedPoints:
        x = quasi_points(self.polynomial.basis, count, seed)
        return WeightedPoints(x, x.new_full((count,), 1 / count))


@dataclass(frozen=True)
class FunctionOutput:
    """A ``SampledOutput`` that is a costly function. Its polynomial only chooses the points, and so adds no bias."""

    function: DrawnFunction
    polynomial: Expansion
    variance: Tensor
    draw_count: int
    is_costly = True

    @property
    def hidden_variance(self) -> Tensor:
        return self.variance.new_zeros(1 + self.draw_count)

    def mean(self, x: Tensor) -> Tensor:
        return self.function.mean(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def with_draws(self, x: Tensor) -> Tensor:
        return torch.cat([self.function.mean(x)[:, None], self.function.draws(x, self.draw_count)], dim=1)

    @torch.no_grad()
    def points(self, count: int, seed: int = 0) -> WeightedPoints:
        """An even ``count`` of them, stratified by the polynomial's value and denser in both of its tails."""
        candidates = quasi_points(self.polynomial.basis, _CANDIDATES_PER_POINT * count, seed)
        ascending = self.polynomial(candidates).argsort()
        half = stratified_ranks(len(candidates) // 2, count // 2, 2, np.random.default_rng(seed))
        ranks = torch.cat([half.ranks, len(candidates) - 1 - half.ranks]).to(candidates.device)
        return WeightedPoints(candidates[ascending[ranks]], half.weights.repeat(2).to(candidates) / 2)


@dataclass(frozen=True)
class BoundedOutput:
    """A ``SampledOutput`` that is another, cut off at a floor and a ceiling."""

    smooth: SampledOutput
    bounds: tuple[float, float]

    @property
    def is_costly(self) -> bool:
        return self.smooth.is_costly

    @property
    def polynomial(self) -> Expansion:
        return self.smooth.polynomial

    @property
    def variance(self) -> Tensor:
        return self.smooth.variance

    @property
    def hidden_variance(self) -> Tensor:
        return self.smooth.hidden_variance

    def mean(self, x: Tensor) -> Tensor:
        return self.smooth.mean(x).clamp(*self.bounds)

    def with_draws(self, x: Tensor) -> Tensor:
        return self.smooth.with_draws(x).clamp(*self.bounds)

    def points(self, count: int, seed: int = 0) -> WeightedPoints:
        return self.smooth.points(count, seed)


class Ranks(NamedTuple):
    """``(count,)`` places in a ranking, and the share of the ranking that each stands for."""

    ranks: Tensor
    weights: Tensor


def stratified_ranks(total: int, count: int, power: int, rng: np.random.Generator) -> Ranks:
    """A random rank from each of ``count`` blocks of ``total`` ranks. With a higher power, more blocks are short."""
    steps = np.arange(count + 1)
    edges = steps + np.round((total - count) * (steps / count) ** power).astype(np.int64)
    ranks = rng.integers(edges[:-1], edges[1:])
    return Ranks(torch.from_numpy(ranks), torch.from_numpy(np.diff(edges) / total))


def even_quantiles(y: Tensor, weights: Tensor, count: int) -> Tensor:
    """``(count,)`` rising values of equal weight, with the distribution of ``(n,)`` weighted values."""
    ascending, order = y.sort()
    middles = weights[order].cumsum(dim=0) - weights[order] / 2
    levels = (torch.arange(count, device="cpu").to(y) + 0.5) / count
    return interpolate(levels, middles, ascending)
