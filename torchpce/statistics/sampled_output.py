"""``SampledOutput``: one output or several, as the statistics that evaluate them at points see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import quasi_points

# A function is evaluated at one in this many of the points that its polynomial ranks.
_CANDIDATES_PER_POINT = 16

# From this much work for a point, a statistic can afford only some ten thousand points.
_COSTLY_WORK = 2**12
# Predictions from discrete inputs that differ by this share of their range are the same value.
_ROUNDING = 1e-9
#: How many draws a sampled statistic has. Those of many outputs repeat fewer paths.
SAMPLED_DRAWS = 256


class WeightedPoints(NamedTuple):
    """``(n, d)`` points that stand for the inputs' distribution, with ``(n,)`` weights that sum to 1."""

    x: Tensor
    weights: Tensor


class DrawnExpansion(NamedTuple):
    """One output with a column for its mean and for each thinned draw, and the variance that each leaves out."""

    expansion: Expansion
    hidden_variance: Tensor


def draw_count(outputs: int) -> int:
    """Return how many paths of so many outputs a statistic evaluates: a power of 2, and fewer for many outputs."""
    return int(np.clip(2 ** (11 - math.ceil(math.log2(outputs))), 32, SAMPLED_DRAWS))


@dataclass(frozen=True)
class SampledOutput:
    """``m`` real outputs as functions of the inputs. A polynomial may choose their points, and so adds no bias.

    Attributes:
        inputs: The inputs.
        device: That of the points.
        count: ``m``.
        work: About how many multiplications the prediction takes at one point.
        predict: From ``(k, d)`` points to the ``(k, m)`` prediction.
        draw: From those to ``(k, 1 + draws, m)``: the prediction and then each path. ``None`` if there are none.
        approximate: Gives the outputs' expected coefficients, and the ``(m,)`` variance that those leave out.
        is_polynomial: Whether those coefficients are the prediction itself.
        hidden_variance: Gives the ``(1 + draws, m)`` variance that each path leaves out, if any does.
        bounds: ``(2, m)`` each output's floor and ceiling, if any has one.
        lattices: ``(3, m)`` as in ``OutputLimits``, if any output takes separate values.
        is_single: Whether there is one output, and the results of the methods have no axis for it.
    """

    inputs: Inputs
    device: torch.device
    count: int
    work: float
    predict: Callable[[Tensor], Tensor]
    draw: Callable[[Tensor], Tensor] | None
    approximate: Callable[[], tuple[Expansion, Tensor]]
    is_polynomial: bool = False
    hidden_variance: Callable[[], Tensor] | None = None
    bounds: Tensor | None = None
    lattices: Tensor | None = None
    is_single: bool = False

    @property
    def is_costly(self) -> bool:
        """Whether a statistic can afford the prediction at only some ten thousand points."""
        return self.work > _COSTLY_WORK and not self.is_polynomial

    @property
    def has_costly_draws(self) -> bool:
        """Whether the same holds for ``with_draws``."""
        return self.is_costly or (self.draw is not None and not self.is_polynomial)

    @cached_property
    def _approximation(self) -> tuple[Expansion, Tensor]:
        return self.approximate()

    @property
    def polynomial(self) -> Expansion:
        """The expected coefficients: the outputs themselves, or a cheap approximation of them."""
        expansion, _ = self._approximation
        coefficients = self._squeezed(expansion.coefficients)
        return Expansion(expansion.basis, coefficients).requires_grad_(coefficients.requires_grad)

    @property
    def variance(self) -> Tensor:
        """``(m,)`` the variance of the prediction over the inputs."""
        return self.polynomial.variance() + self._squeezed(self._approximation[1])

    def mean(self, x: Tensor) -> Tensor:
        """Return the ``(..., m)`` prediction at ``(..., d)`` points."""
        return self._bounded(self.predict(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], self.count))

    def with_draws(self, x: Tensor, spare_scores: Tensor | None = None) -> Tensor:
        """Return ``(k, 1 + draws, m)``: the prediction at ``(k, d)`` points, and then each path, if there are any.

        ``(k,)`` normal ``spare_scores`` stand for the terms that the paths leave out.
        """
        values = self.predict(x)[:, None] if self.draw is None else self.draw(x)
        if spare_scores is not None and self.hidden_variance is not None:
            values = torch.addcmul(values, spare_scores[:, None, None], self.hidden_variance().sqrt())
        return self._bounded(values)

    def on_lattice(self, y: Tensor) -> Tensor:
        """Return ``(..., m)`` predictions as the nearest values that the outputs take, if those are evenly spaced."""
        if self.lattices is None:
            return y
        origins, steps = self.lattices[0], self.lattices[1]
        nearest = origins + ((y - origins) / steps.clamp_min(1e-300)).round() * steps
        return torch.where(steps > 0, nearest, y)

    def to_compare(self, signed: Tensor, sign: float) -> Tensor:
        """Return ``(..., m, n)`` samples of ``sign * y``, such that none exceeds a limit that it only equals."""
        if self.lattices is not None:
            signed = sign * self.on_lattice(sign * signed.mT).mT - self.lattices[2, :, None]
        if not all(marginal.is_discrete for marginal in self.inputs.marginals):
            return signed
        return signed - _ROUNDING * (signed.amax(dim=-1, keepdim=True) - signed.amin(dim=-1, keepdim=True))

    def screen(self, x: Tensor) -> Tensor:
        """Return ``(k, m)`` values that rank ``(k, d)`` points about as the prediction does, at little cost."""
        return self._approximation[0](x) if self.is_costly else self.predict(x)

    @torch.no_grad()
    def points(self, count: int, seed: int = 0, stratified: bool = True) -> WeightedPoints:
        """Return an even ``count`` of points. For one output they may be ``stratified``, and denser in both tails."""
        if not stratified or self.count > 1:
            x = quasi_points(self.inputs, count, seed, self.device)
            return WeightedPoints(x, x.new_full((count,), 1 / count))
        candidates = quasi_points(self.inputs, _CANDIDATES_PER_POINT * count, seed, self.device)
        ascending = self.screen(candidates)[:, 0].argsort()
        half = stratified_ranks(len(candidates) // 2, count // 2, 2, np.random.default_rng(seed))
        ranks = torch.cat([half.ranks, len(candidates) - 1 - half.ranks]).to(self.device)
        return WeightedPoints(candidates[ascending[ranks]], half.weights.repeat(2).to(candidates) / 2)

    def _bounded(self, values: Tensor) -> Tensor:
        return self._squeezed(values if self.bounds is None else values.clamp(self.bounds[0], self.bounds[1]))

    def _squeezed(self, values: Tensor) -> Tensor:
        return values[..., 0] if self.is_single else values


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
