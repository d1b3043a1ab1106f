"""Subset simulation for a costly function, whose polynomial screens many points for the first level.

The mean and the draws get a simulation each. That of the draws climbs their upper envelope, so it finds a tail that
draws reach and the mean does not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores
from torchpce.statistics.sampled_output import SampledOutput, stratified_ranks
from torchpce.statistics.subset_simulation import (
    FIRST_STEP,
    MOST_LEVELS,
    THINNING,
    Population,
    StoppingRule,
    TailSamples,
    WeightedSamples,
    next_level,
)

# The envelope at a point is the mean of the highest draws there, one in this many: about 2 standard deviations up.
_ENVELOPE_SHARE = 16
_LEVELS_BEFORE_GIVING_UP = 4


@dataclass(frozen=True)
class _Budget:
    """The sizes of a simulation, for each of its replicates.

    Attributes:
        candidates: The points that the polynomial ranks.
        screened: Those at which the function is evaluated.
        top: The highest of these, whose region the chains explore.
        chains: The chains of each further level.
    """

    replicates: int
    candidates: int
    screened: int
    top: int
    chains: int


class _FirstLevel(NamedTuple):
    """``(replicates, screened, d + 1)`` normal scores, their weights, and the generator for further levels."""

    scores: Tensor
    weights: Tensor
    rng: np.random.Generator


_FOR_MEAN = _Budget(REPLICATES, candidates=2**14, screened=1024, top=64, chains=32)
_FOR_DRAWS = _Budget(1, candidates=2**15, screened=3072, top=256, chains=64)


def screened_simulation(output: SampledOutput, sign: float, is_far_enough: StoppingRule) -> TailSamples:
    """As ``subset_simulation``, with about 14,000 evaluations down to a probability of 1%."""
    inputs = output.polynomial.inputs
    jitter = _jitter(output)

    def of_draws(scores: Tensor) -> Population:
        values = sign * output.with_draws(inputs.from_scores(scores[0, :, :-1]))[None]
        envelope = values.topk(1 + values.shape[-1] // _ENVELOPE_SHARE).values.mean(dim=-1)
        return Population(scores, envelope + jitter * scores[..., -1], values)

    means, _ = tail_of_mean(output, sign, is_far_enough, inputs.from_scores, kept=slice(0))
    first_level = _screened_scores(output, sign, inputs.from_scores, _FOR_DRAWS)
    draws, draw_weights = _simulate(first_level, of_draws, _FOR_DRAWS, is_far_enough)
    return TailSamples(means, WeightedSamples(draws[0].T, draw_weights[0]))


def tail_of_mean(
    output: SampledOutput, sign: float, is_far_enough: StoppingRule, to_points: Callable[[Tensor], Tensor], kept: slice
) -> tuple[WeightedSamples, Tensor]:
    """Samples of ``sign`` times the prediction, and the ``(replicates, n, k)`` values of the inputs in ``kept``.

    ``to_points`` maps ``(..., d)`` independent normal scores to the inputs, and so sets their distribution.
    """
    jitter = _jitter(output)

    def evaluate(scores: Tensor) -> Population:
        x = to_points(scores[..., :-1])
        y = sign * output.mean(x)
        return Population(scores, y + jitter * scores[..., -1], torch.cat([y[..., None], x[..., kept]], dim=-1))

    first_level = _screened_scores(output, sign, to_points, _FOR_MEAN)
    values, weights = _simulate(first_level, evaluate, _FOR_MEAN, is_far_enough)
    return WeightedSamples(values[..., 0], weights), values[..., 1:]


def _jitter(output: SampledOutput) -> float:
    """The size of what breaks ties between outputs."""
    return 1e-9 * float(output.variance.sqrt())


def _simulate(
    first_level: _FirstLevel, evaluate: Callable[[Tensor], Population], budget: _Budget, is_far_enough: StoppingRule
) -> tuple[Tensor, Tensor]:
    """``(replicates, n, columns)`` the values that ``evaluate`` carries, and their ``(replicates, n)`` weights."""
    scores, weights, rng = first_level
    population = evaluate(scores)
    top = budget.top
    step = FIRST_STEP
    cuts = []
    kept_values = []
    kept_weights = []
    for depth in progress(range(MOST_LEVELS + 1), "Levels"):
        order = population.y.argsort(dim=1, descending=True)
        population = population.take(order)
        weights = weights.gather(1, order)
        cut = population.y[:, top : top + 1]
        cuts.append(float(cut.min()))
        reached = weights[:, :top].sum(dim=1, keepdim=True)
        has_arrived = is_far_enough(cuts[-1], float(reached.max()))
        is_last = has_arrived or depth == MOST_LEVELS or _is_out_of_reach(cuts, is_far_enough)

        start = 0 if is_last else top
        kept_values.append(population.values[:, start:])
        kept_weights.append(weights[:, start:])
        if is_last:
            break
        seeds = population.take(_resampled(weights[:, :top] / reached, budget.chains))
        population, step = next_level(evaluate, seeds, cut, step, rng)
        weights = (reached / population.y.shape[1]).expand_as(population.y)
        top = population.y.shape[1] // THINNING
    return torch.cat(kept_values, dim=1), torch.cat(kept_weights, dim=1)


def _screened_scores(
    output: SampledOutput, sign: float, to_points: Callable[[Tensor], Tensor], budget: _Budget
) -> _FirstLevel:
    """Points that are densest in the polynomial's tail."""
    rng = np.random.default_rng(0)
    inputs = output.polynomial.inputs
    device = output.variance.device
    scores = []
    weights = []
    for seed in range(budget.replicates):
        candidates = quasi_scores(budget.candidates, len(inputs) + 1, seed, device)
        y = sign * output.polynomial(to_points(candidates[:, :-1]))
        chosen = stratified_ranks(budget.candidates, budget.screened, 4, rng)
        scores.append(candidates[y.argsort(descending=True)[chosen.ranks.to(device)]])
        weights.append(chosen.weights.to(device))
    return _FirstLevel(torch.stack(scores), torch.stack(weights), rng)


def _resampled(shares: Tensor, count: int) -> Tensor:
    """``(replicates, count)`` places, by systematic resampling of ``(replicates, n)`` shares that sum to 1."""
    levels = (torch.arange(count, device="cpu").to(shares) + 0.5) / count
    return torch.searchsorted(shares.cumsum(dim=1), levels.repeat(len(shares), 1))


def _is_out_of_reach(cuts: list[float], is_far_enough: StoppingRule) -> bool:
    """Whether the cuts rise ever more slowly, and all the levels left would not do even at their present pace."""
    if len(cuts) < _LEVELS_BEFORE_GIVING_UP:
        return False
    rises = np.diff(cuts[-_LEVELS_BEFORE_GIVING_UP:])
    levels_left = MOST_LEVELS + 1 - len(cuts)
    is_slowing = bool((np.diff(rises) <= 0).all())
    return is_slowing and not is_far_enough(cuts[-1] + levels_left * float(rises[-1]), 0.0)
