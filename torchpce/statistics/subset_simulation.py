"""Subset simulation (Au and Beck 2001): weighted samples of a surrogate that reach far into a tail."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores
from torchpce.statistics.sampled_output import SampledOutput

# Each level keeps one sample in this many. Eighteen levels reach a probability of 5e-17.
THINNING = 8
MOST_LEVELS = 18
_POINTS_FOR_DRAWS = 512
FIRST_STEP = 0.6
_TARGET_ACCEPTANCE = 0.4

#: Whether to stop, given a value and the probability of exceeding it.
StoppingRule = Callable[[float, float], bool]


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
class Population:
    """The samples of one level.

    Attributes:
        scores: ``(replicates, n, d + 1)`` normal scores. The last one breaks ties, which discrete inputs bring.
        y: ``(replicates, n)`` what the levels climb.
        values: ``(replicates, n, columns)`` anything else that is known at the samples.
    """

    scores: Tensor
    y: Tensor
    values: Tensor

    def take(self, places: Tensor) -> "Population":
        """The samples at ``(replicates, count)`` places."""
        scores = self.scores.gather(1, places[..., None].expand(-1, -1, self.scores.shape[-1]))
        values = self.values.gather(1, places[..., None].expand(-1, -1, self.values.shape[-1]))
        return Population(scores, self.y.gather(1, places), values)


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


def subset_simulation(output: SampledOutput, sign: float, is_far_enough: StoppingRule) -> TailSamples:
    """Samples of ``sign * y`` that go level by level into its upper tail.

    Args:
        output: The output ``y``.
        sign: 1 for the upper tail of ``y``, and -1 for the lower.
        is_far_enough: Whether to stop, given a value and the probability of exceeding it.
    """
    mean = output.polynomial
    device = mean.coefficients.device
    inputs = mean.inputs
    rng = np.random.default_rng(0)
    work_per_point = len(mean.basis) + 10 * len(inputs)
    count = 2 ** int(np.clip(np.log2(2**23 / work_per_point), 11, 14))
    seed_count = count // THINNING
    stride = count // _POINTS_FOR_DRAWS
    jitter = 1e-9 * float(mean.std())

    def evaluate(scores: Tensor) -> Population:
        y = sign * output.mean(inputs.from_scores(scores[..., :-1]))
        return Population(scores, y + jitter * scores[..., -1], y[..., None])

    population = evaluate(
        torch.stack([quasi_scores(count, len(inputs) + 1, seed, device) for seed in range(REPLICATES)])
    )
    probability = 1.0
    step = FIRST_STEP
    strata = []
    for depth in progress(range(MOST_LEVELS + 1), "Levels"):
        order = population.y.argsort(dim=1, descending=True)
        population = population.take(order)
        lowest_cut = float(population.y[:, seed_count].min())
        is_last = depth == MOST_LEVELS or jitter == 0 or is_far_enough(lowest_cut, probability / THINNING)

        start = 0 if is_last else seed_count
        thinned_scores = population.scores[:, start + stride // 2 :: stride].clone()
        strata.append(_Stratum(population.values[:, start:, 0], probability / count, thinned_scores))
        if is_last:
            break
        seeds = population.take(torch.arange(seed_count, device=device).expand(REPLICATES, -1))
        population, step = next_level(evaluate, seeds, population.y[:, seed_count : seed_count + 1], step, rng)
        probability /= THINNING
    return TailSamples(_replicate_samples(strata), _posterior_samples(strata, stride, output, sign))


def next_level(
    evaluate: Callable[[Tensor], Population], seeds: Population, cut: Tensor, step: float, rng: np.random.Generator
) -> tuple[Population, float]:
    """Chains that start at the seeds and stay above a ``(replicates, 1)`` cut, and their adapted step.

    The moves keep the normal distribution in any dimension (Papaioannou et al. 2015).
    """
    state = seeds
    states = []
    for _ in range(THINNING):
        noise = normal(rng, *state.scores.shape, like=state.scores)
        trial = evaluate((1 - step**2) ** 0.5 * state.scores + step * noise)
        accepted = trial.y > cut
        state = Population(
            scores=torch.where(accepted[..., None], trial.scores, state.scores),
            y=torch.where(accepted, trial.y, state.y),
            values=torch.where(accepted[..., None], trial.values, state.values),
        )
        states.append(state)
        acceptance = float(accepted.double().mean())
        step = min(1.0, step * float(np.exp(acceptance - _TARGET_ACCEPTANCE)))
    level = Population(
        scores=torch.cat([state.scores for state in states], dim=1),
        y=torch.cat([state.y for state in states], dim=1),
        values=torch.cat([state.values for state in states], dim=1),
    )
    return level, step


def _replicate_samples(strata: list[_Stratum]) -> WeightedSamples:
    y = torch.cat([stratum.y for stratum in strata], dim=1)
    weights = torch.cat([torch.full_like(stratum.y, stratum.weight) for stratum in strata], dim=1)
    return WeightedSamples(y, weights)


def _posterior_samples(strata: list[_Stratum], stride: int, output: SampledOutput, sign: float) -> WeightedSamples:
    """The mean and each draw at the thinned points of all replicates together."""
    scores = torch.cat([stratum.thinned_scores.flatten(0, 1) for stratum in strata])
    x = output.polynomial.inputs.from_scores(scores[:, :-1])
    # The spare score stands for the terms that the basis leaves out.
    y = sign * output.with_draws(x).T + output.hidden_variance.sqrt()[:, None] * scores[:, -1]
    weights = []
    for stratum in strata:
        count = stratum.thinned_scores.shape[1] * REPLICATES
        weights.append(stratum.y.new_full((count,), stratum.weight * stride / REPLICATES))
    return WeightedSamples(y, torch.cat(weights))
