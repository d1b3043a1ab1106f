"""Subset simulation (Au and Beck 2001): weighted samples that reach far into the tails of several outputs at once.

Each level keeps the samples at which some output is above its own cut, and chains then explore that union. An output
leaves once it has gone far enough. Every sample counts for every output, so the levels only set the precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores
from torchpce.statistics.sampled_output import SampledOutput, stratified_ranks

# Each level keeps one sample in this many. Eighteen levels reach a probability of 5e-17.
_THINNING = 8
_MOST_LEVELS = 18
_FIRST_STEP = 0.6
_TARGET_ACCEPTANCE = 0.4
_LEVELS_BEFORE_GIVING_UP = 4
# A replicate's level gets about this many multiplications, and a sample's bookkeeping takes so many for an output.
_WORK_OF_LEVEL = 2**23
_WORK_OF_OUTPUT = 40
# Several outputs get up to this many times the samples of one.
_MOST_GROWTH = 4
# Quasi-random points are more precise than chains, so a cheap first level is this much larger, and reaches further.
_FIRST_GROWTH = 4
# Many outputs take many levels, so a replicate's later level holds about this many values at most.
_VALUES_OF_LEVEL = 2**19
# The envelope of the paths is the mean of the highest, one in this many: about 2 standard deviations up.
_ENVELOPE_SHARE = 16

#: From ``(m,)`` values and the probabilities of exceeding them to the ``(m,)`` mask of the outputs that may stop.
StoppingRule = Callable[[Tensor, Tensor], Tensor]
#: From ``(..., d)`` independent normal scores to the inputs. It sets their distribution.
ToPoints = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class WeightedSamples:
    """``(..., n)`` values, and weights that broadcast to them and sum to 1 over the last axis."""

    y: Tensor
    weights: Tensor

    def probabilities_above(self, limits: Tensor) -> Tensor:
        """Return the ``(..., k)`` probabilities of exceeding each of ``(k,)`` limits."""
        if len(limits) == 1:
            return (torch.where(self.y > limits, self.weights, 0.0).sum(dim=-1) / self.weights.sum(dim=-1))[..., None]
        ascending, order = limits.sort()
        limits_passed = torch.bucketize(self.y.contiguous(), ascending)
        masses = self.y.new_zeros(*self.y.shape[:-1], len(limits) + 1)
        tails = masses.scatter_add(-1, limits_passed, self.weights.expand_as(self.y)).flip(-1).cumsum(dim=-1).flip(-1)
        return (tails[..., 1:] / tails[..., :1])[..., order.argsort()]

    def upper_quantiles(self, probabilities: Tensor) -> Tensor:
        """Return the ``(..., k)`` values that are exceeded with each of ``(k,)`` probabilities."""
        descending, order = self.y.sort(dim=-1, descending=True)
        tails = self.weights.expand_as(self.y).gather(-1, order).cumsum(dim=-1)
        return interpolate(probabilities.expand(*self.y.shape[:-1], -1), tails, descending)


class _Population(NamedTuple):
    """The samples of one level.

    Attributes:
        scores: ``(replicates, n, d + 1)`` normal scores. The last one breaks ties, which discrete inputs bring.
        y: ``(replicates, n, m)`` what the levels climb.
        values: ``(replicates, n, columns)`` what is kept of the samples.
    """

    scores: Tensor
    y: Tensor
    values: Tensor


class _Budget(NamedTuple):
    """For each replicate: the points that are ranked cheaply, those that form the first level, and a later level's."""

    replicates: int
    candidates: int
    first: int
    later: int


def tail_of_mean(
    output: SampledOutput, sign: float, is_far_enough: StoppingRule, to_points: ToPoints | None = None
) -> tuple[WeightedSamples, Tensor]:
    """Return ``(replicates, m, n)`` samples of ``sign`` times the prediction, which go far into its upper tail.

    With other ``to_points`` than the inputs' own, the second result holds the ``(replicates, n, d)`` points.
    """
    work = output.work + 10 * len(output.inputs) + _WORK_OF_OUTPUT * output.count
    affordable = 2 ** int(math.log2(_WORK_OF_LEVEL * min(output.count, _MOST_GROWTH) / work))
    if output.is_costly:
        budget = _Budget(REPLICATES, 2**14, max(affordable, 1024), max(affordable, 256))
    else:
        later = min(max(affordable, 2048), _later(output))
        budget = _Budget(REPLICATES, _FIRST_GROWTH * later, _FIRST_GROWTH * later, later)
    points_at = to_points or output.inputs.from_scores

    def evaluate(scores: Tensor) -> _Population:
        x = points_at(scores[..., :-1])
        y = sign * output.mean(x)
        return _Population(scores, y, y if to_points is None else torch.cat([y, x], dim=-1))

    values, weights = _simulate(evaluate, _first_level(output, sign, points_at, budget), budget, is_far_enough)
    return WeightedSamples(values[..., : output.count].mT, weights[:, None]), values[..., output.count :]


def tail_of_paths(output: SampledOutput, sign: float, is_far_enough: StoppingRule) -> WeightedSamples:
    """Return ``(1 + draws, m, n)`` samples of ``sign`` times the prediction, and then each path, at the same points.

    The levels climb the paths' upper envelope, so they find a tail that paths reach and the prediction does not.
    """
    later = 512 * min(output.count, _MOST_GROWTH) if output.has_costly_draws else min(_later(output) // 2, 2048)
    budget = _Budget(1, 2**15, 3072, later)

    def evaluate(scores: Tensor) -> _Population:
        values = sign * output.with_draws(output.inputs.from_scores(scores[0, :, :-1]), scores[0, :, -1])
        envelope = values.topk(1 + values.shape[1] // _ENVELOPE_SHARE, dim=1).values.mean(dim=1)
        return _Population(scores, envelope[None], values.flatten(1)[None])

    first_level = _first_level(output, sign, output.inputs.from_scores, budget)
    values, weights = _simulate(evaluate, first_level, budget, is_far_enough)
    return WeightedSamples(values[0].T.unflatten(0, (-1, output.count)), weights[0])


def _later(output: SampledOutput) -> int:
    """Return the most samples of a later level, for outputs that are cheap to evaluate."""
    return max(int(2 ** int(math.log2(_VALUES_OF_LEVEL / output.count))), 2048)


def _first_level(output: SampledOutput, sign: float, to_points: ToPoints, budget: _Budget) -> tuple[Tensor, Tensor]:
    """Return ``(replicates, n, d + 1)`` scores and their weights. Screened ones are densest in the outputs' tails."""
    rng = np.random.default_rng(0)
    scores = []
    weights = []
    for seed in range(budget.replicates):
        candidates = quasi_scores(budget.candidates, len(output.inputs) + 1, seed, output.device)
        chosen = stratified_ranks(budget.candidates, budget.first, 4, rng)
        if budget.first < budget.candidates:
            y = sign * output.screen(to_points(candidates[:, :-1]))
            highest = ((y - y.mean(dim=0)) / _spread(y)).nan_to_num(0.0).amax(dim=1)
            ranks = highest.argsort(descending=True).argsort()
            if budget.replicates == 1:  # Paths depart most from the prediction where some input is far out.
                ranks = ranks.minimum(candidates[:, :-1].abs().amax(dim=1).argsort(descending=True).argsort())
            candidates = candidates[ranks.argsort(stable=True)[chosen.ranks.to(output.device)]]
        scores.append(candidates)
        weights.append(chosen.weights.to(output.device))
    return torch.stack(scores), torch.stack(weights)


def _simulate(
    evaluate: Callable[[Tensor], _Population],
    first_level: tuple[Tensor, Tensor],
    budget: _Budget,
    is_far_enough: StoppingRule,
) -> tuple[Tensor, Tensor]:
    """Return the ``(replicates, n, columns)`` values that ``evaluate`` keeps, and their ``(replicates, n)`` weights."""
    rng = np.random.default_rng(1)
    scores, weights = first_level
    population = evaluate(scores)
    jitter = 1e-9 * _spread(population.y.flatten(0, 1))

    def untied(found: _Population) -> _Population:
        return found._replace(y=torch.addcmul(found.y, jitter, found.scores[..., -1:]))

    population = untied(population)
    is_climbing = jitter > 0
    history = [torch.full_like(jitter, -math.inf)]
    step = _FIRST_STEP
    kept_values = []
    kept_weights = []
    for depth in progress(range(_MOST_LEVELS + 1), "Levels"):
        is_screened = depth == 0 and budget.first < budget.candidates
        seed_count = budget.replicates * (budget.first if is_screened else budget.later) // _THINNING
        cuts, is_climbing = _next_cuts(population.y, weights, seed_count, is_climbing, history, is_far_enough)
        history.append(cuts)
        cuts = cuts.masked_fill(~is_climbing, math.inf)
        seed_weights = weights * (population.y >= cuts).any(dim=-1)
        reached = seed_weights.sum(dim=1, keepdim=True)
        is_last = depth == _MOST_LEVELS or not bool((reached > 0).all())
        kept_values.append(population.values)
        kept_weights.append(weights if is_last else weights - seed_weights)
        if is_last:
            break
        places = _resampled(seed_weights / reached, budget.later // _THINNING)
        seeds = _Population(*(each.take_along_dim(places[..., None], dim=1) for each in population))
        population, step = _next_level(lambda scores: untied(evaluate(scores)), seeds, cuts, step, rng)
        weights = (reached / budget.later).expand(-1, budget.later)
    return torch.cat(kept_values, dim=1), torch.cat(kept_weights, dim=1)


def _next_cuts(
    y: Tensor, weights: Tensor, seed_count: int, is_climbing: Tensor, history: list[Tensor], is_far_enough: StoppingRule
) -> tuple[Tensor, Tensor]:
    """Return the ``(m,)`` cuts of a level, and the mask of the outputs that still have to go further.

    All outputs that climb are cut at one rank, at which they keep ``seed_count`` samples between them.
    """
    highest, places = y.flatten(0, 1).T.contiguous().topk(seed_count)
    tails = weights.flatten()[places].cumsum(dim=1) / len(weights)
    ranks = torch.arange(seed_count, device=y.device)
    cuts = history[-1]
    while is_climbing.any():
        leaders = places[is_climbing]
        best_ranks = ranks.new_full((weights.numel(),), seed_count)
        best_ranks = best_ranks.scatter_reduce(0, leaders.flatten(), ranks.repeat(len(leaders)), "amin")
        rank = int(best_ranks.kthvalue(seed_count).values)
        cuts = highest[:, rank].maximum(history[-1])  # A level lies within the last.
        is_out_of_reach = _is_out_of_reach([*history[1:], cuts], is_far_enough)
        stops = is_climbing & (is_far_enough(cuts, tails[:, rank]) | is_out_of_reach)
        if not stops.any():
            break
        is_climbing = is_climbing & ~stops
    return cuts, is_climbing


def _is_out_of_reach(history: list[Tensor], is_far_enough: StoppingRule) -> Tensor:
    """Return where the cuts rise ever more slowly, and all the levels left would not do even at their recent pace."""
    cuts = history[-1]
    if len(history) < _LEVELS_BEFORE_GIVING_UP:
        return torch.zeros_like(cuts, dtype=torch.bool)
    rises = torch.stack(history[-_LEVELS_BEFORE_GIVING_UP:]).diff(dim=0)
    levels_left = _MOST_LEVELS + 1 - len(history)
    is_slowing = (rises.diff(dim=0) <= 0).all(dim=0)
    return is_slowing & ~is_far_enough(cuts + levels_left * rises.mean(dim=0), torch.zeros_like(cuts))


def _next_level(
    evaluate: Callable[[Tensor], _Population], seeds: _Population, cuts: Tensor, step: float, rng: np.random.Generator
) -> tuple[_Population, float]:
    """Return chains that start at the seeds and keep some output above its cut, and their adapted step.

    The moves keep the normal distribution in any dimension (Papaioannou et al. 2015).
    """
    state = seeds
    states = []
    for _ in range(_THINNING):
        noise = normal(rng, *state.scores.shape, like=state.scores)
        trial = evaluate((1 - step**2) ** 0.5 * state.scores + step * noise)
        is_accepted = (trial.y >= cuts).any(dim=-1, keepdim=True)
        state = _Population(*(torch.where(is_accepted, new, old) for new, old in zip(trial, state, strict=True)))
        states.append(state)
        step = min(1.0, step * math.exp(float(is_accepted.double().mean()) - _TARGET_ACCEPTANCE))
    return _Population(*(torch.cat(pieces, dim=1) for pieces in zip(*states, strict=True))), step


def _resampled(shares: Tensor, count: int) -> Tensor:
    """Return ``(replicates, count)`` places, by systematic resampling of ``(replicates, n)`` shares that sum to 1."""
    levels = (torch.arange(count, device="cpu").to(shares) + 0.5) / count
    return torch.searchsorted(shares.cumsum(dim=1), levels.repeat(len(shares), 1))


def _spread(y: Tensor) -> Tensor:
    """The ``(m,)`` mean distance of ``(n, m)`` values from one of them. Extreme units' squares would overflow."""
    return (y - y[y.shape[0] // 2]).abs().mean(dim=0)
