"""Subset simulation (Au and Beck 2001): weighted samples of a surrogate that reach far into a tail."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.statistics.analysis import Analysis, DrawnExpansion
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores

# Each level keeps one sample in this many. Eighteen levels reach a probability of 5e-17.
_THINNING = 8
_MOST_LEVELS = 18
_POINTS_FOR_DRAWS = 512
_FIRST_STEP = 0.6
_TARGET_ACCEPTANCE = 0.4


@dataclass(frozen=True)
class WeightedSamples:
    """``(rows, n)`` values of an output, with ``(rows, n)`` or ``(n,)`` weights that sum to 1 in each row."""

    y: Tensor
    weights: Tensor

    def probabilities_above(self, limits: Tensor) -> Tensor:
        """``(rows, k)`` probabilities that the output exceeds each of ``(k,)`` limits."""
        descending, tails = self._descending_with_tails()
        negated_limits = (-limits).expand(len(self.y), -1).contiguous()
        counts_above = torch.searchsorted(-descending.contiguous(), negated_limits)
        tails_from_zero = torch.nn.functional.pad(tails, (1, 0))
        return tails_from_zero.gather(1, counts_above) / tails[:, -1:]

    def upper_quantiles(self, probabilities: Tensor) -> Tensor:
        """``(rows, k)`` values that the output exceeds with each of ``(k,)`` probabilities."""
        descending, tails = self._descending_with_tails()
        return torch.stack([interpolate(probabilities, tails[row], descending[row]) for row in range(len(self.y))])

    def _descending_with_tails(self) -> tuple[Tensor, Tensor]:
        """Each row's values from the largest down, and the weight up to and including each."""
        descending, order = self.y.sort(dim=1, descending=True)
        weights = self.weights.expand_as(self.y).gather(1, order)
        return descending, weights.cumsum(dim=1)


@dataclass(frozen=True)
class TailSamples:
    """What a subset simulation found.

    Attributes:
        replicates: The posterior mean, with a row for each independent repetition.
        posterior: On fewer points, a row for the posterior mean and then one for each draw.
    """

    replicates: WeightedSamples
    posterior: WeightedSamples


@dataclass(frozen=True)
class _Population:
    """``(replicates, n, d + 1)`` normal scores and their ``(replicates, n)`` outputs. The last score breaks ties."""

    scores: Tensor
    y: Tensor

    def descending(self) -> "_Population":
        y, order = self.y.sort(dim=1, descending=True)
        return _Population(self.scores.gather(1, order[..., None].expand_as(self.scores)), y)


@dataclass(frozen=True)
class _Stratum:
    """The samples of one level that do not seed the next.

    Attributes:
        y: ``(replicates, n)`` outputs.
        weight: The probability that each stands for.
        thinned_scores: ``(replicates, n / stride, d + 1)`` some of their scores, for the posterior's draws.
    """

    y: Tensor
    weight: float
    thinned_scores: Tensor


def subset_simulation(
    analysis: Analysis, output: int, sign: float, is_far_enough: Callable[[float, float], bool]
) -> TailSamples:
    """Samples of ``sign * y`` that go level by level into its upper tail.

    Args:
        analysis: The surrogate.
        output: The place of the output ``y``.
        sign: 1 for the upper tail of ``y``, and -1 for the lower.
        is_far_enough: Whether to stop, given a value and the probability of exceeding it.
    """
    mean = analysis.expansion(output)
    drawn = analysis.drawn_expansion(output)
    inputs = mean.inputs
    rng = np.random.default_rng(0)
    work_per_point = len(mean.basis) + 10 * len(inputs)
    count = 2 ** int(np.clip(np.log2(2**23 / work_per_point), 11, 14))
    seed_count = count // _THINNING
    stride = count // _POINTS_FOR_DRAWS
    jitter = 1e-9 * float(mean.std())

    def evaluate(scores: Tensor) -> Tensor:
        """The last score breaks ties, which discrete inputs bring."""
        return sign * mean(inputs.from_scores(scores[..., :-1])) + jitter * scores[..., -1]

    scores = torch.stack([quasi_scores(count, len(inputs) + 1, seed, analysis.device) for seed in range(REPLICATES)])
    population = _Population(scores, evaluate(scores))
    probability = 1.0
    step = _FIRST_STEP
    strata = []
    for depth in progress(range(_MOST_LEVELS + 1), "Levels"):
        population = population.descending()
        lowest_cut = float(population.y[:, seed_count].min())
        is_last = depth == _MOST_LEVELS or jitter == 0 or is_far_enough(lowest_cut, probability / _THINNING)

        start = 0 if is_last else seed_count
        y = population.y - jitter * population.scores[..., -1]
        thinned_scores = population.scores[:, start + stride // 2 :: stride].clone()
        strata.append(_Stratum(y[:, start:], probability / count, thinned_scores))
        if is_last:
            break
        population, step = _next_level(evaluate, population, seed_count, step, rng)
        probability /= _THINNING
    return TailSamples(_replicate_samples(strata), _posterior_samples(strata, stride, drawn, sign))


def _next_level(
    evaluate: Callable[[Tensor], Tensor], level: _Population, seed_count: int, step: float, rng: np.random.Generator
) -> tuple[_Population, float]:
    """Chains that start at the top of a descending level and stay above the rest, and their adapted step.

    The moves keep the normal distribution in any dimension (Papaioannou et al. 2015).
    """
    scores = level.scores[:, :seed_count]
    y = level.y[:, :seed_count]
    cut = level.y[:, seed_count : seed_count + 1]
    chain_scores = []
    chain_y = []
    for _ in range(_THINNING):
        noise = normal(rng, *scores.shape, like=scores)
        trial_scores = (1 - step**2) ** 0.5 * scores + step * noise
        trial_y = evaluate(trial_scores)
        accepted = trial_y > cut
        scores = torch.where(accepted[..., None], trial_scores, scores)
        y = torch.where(accepted, trial_y, y)
        chain_scores.append(scores)
        chain_y.append(y)
        acceptance = float(accepted.double().mean())
        step = min(1.0, step * float(np.exp(acceptance - _TARGET_ACCEPTANCE)))
    return _Population(torch.cat(chain_scores, dim=1), torch.cat(chain_y, dim=1)), step


def _replicate_samples(strata: list[_Stratum]) -> WeightedSamples:
    y = torch.cat([stratum.y for stratum in strata], dim=1)
    weights = torch.cat([torch.full_like(stratum.y, stratum.weight) for stratum in strata], dim=1)
    return WeightedSamples(y, weights)


def _posterior_samples(strata: list[_Stratum], stride: int, drawn: DrawnExpansion, sign: float) -> WeightedSamples:
    """The mean and each draw at the thinned points of all replicates together."""
    scores = torch.cat([stratum.thinned_scores.flatten(0, 1) for stratum in strata])
    x = drawn.expansion.inputs.from_scores(scores[:, :-1])
    # The spare score stands for the terms that the basis leaves out.
    y = sign * drawn.expansion(x).T + drawn.hidden_variance.sqrt()[:, None] * scores[:, -1]
    weights = []
    for stratum in strata:
        count = stratum.thinned_scores.shape[1] * REPLICATES
        weights.append(stratum.y.new_full((count,), stratum.weight * stride / REPLICATES))
    return WeightedSamples(y, torch.cat(weights))
