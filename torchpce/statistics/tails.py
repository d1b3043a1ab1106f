"""Small probabilities and far quantiles, by subset simulation on the surrogate."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import as_vector
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.progress import progress
from torchpce.expansion import Expansion
from torchpce.expansion.posterior import recycled
from torchpce.statistics.analysis import Analysis, Array, Sampled
from torchpce.statistics.quasi_monte_carlo import sampling_errors
from torchpce.statistics.sampled_output import SAMPLED_DRAWS, SampledOutput
from torchpce.statistics.subset_simulation import WeightedSamples, tail_of_mean, tail_of_paths

# Within this share of its range in the samples, a prediction is at a floor or a ceiling.
_ROUNDING = 1e-8


def exceedance(
    expansion: Expansion | Analysis[Array],
    threshold: ArrayLike,
    level: float = 0.95,
    *,
    below: bool = False,
    output: str | int | None = None,
) -> Estimate[Array]:
    """``P(Y > threshold)``. The interval holds the error of sampling, and the posterior where there is one.

    Args:
        expansion: The expansion.
        threshold: A number or a vector.
        level: The probability that the interval holds.
        below: Whether to give ``P(Y < threshold)``.
        output: One output, by name or place; by default all.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.exceedance(expansion, 15).value:.2f}")
        0.16
    """
    analysis = Analysis.of(expansion)
    thresholds = as_vector(threshold, "threshold", analysis.device).detach()
    sign = -1.0 if below else 1.0

    of_output = partial(_tail_probabilities, sign, thresholds.reshape(-1))
    return _labelled_estimate(analysis, of_output, thresholds, "threshold", level, output)


def quantile(
    expansion: Expansion | Analysis[Array],
    probability: ArrayLike,
    level: float = 0.95,
    *,
    output: str | int | None = None,
) -> Estimate[Array]:
    """The value that the output stays below with this probability, or with each of a vector. As for ``exceedance``.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.quantile(expansion, 0.95).value:.1f}")
        18.2
    """
    analysis = Analysis.of(expansion)
    given = as_vector(probability, "probability", analysis.device).detach()
    probabilities = given.reshape(-1)
    tails = torch.minimum(probabilities, 1 - probabilities)
    if not (tails >= 1e-15).all():
        raise ValueError(f"probability must lie between 0 and 1, and 1e-15 or more from both; got {given.tolist()}.")
    is_upper = probabilities >= 0.5

    def of_output(sampled: SampledOutput) -> Sampled:
        if is_upper.all():
            return _tail_quantiles(sampled, 1.0, tails, needed=is_upper)
        if not is_upper.any():
            return _tail_quantiles(sampled, -1.0, tails, needed=~is_upper)
        upper = _tail_quantiles(sampled, 1.0, tails, needed=is_upper)
        lower = _tail_quantiles(sampled, -1.0, tails, needed=~is_upper)
        return upper.map(lambda high, low: torch.where(is_upper[:, None], high, low), lower)

    return _labelled_estimate(analysis, of_output, given, "probability", level, output)


def _tail_probabilities(sign: float, thresholds: Tensor, sampled: SampledOutput) -> Sampled:
    """``(k, m)`` probabilities beyond the thresholds: above them for a ``sign`` of 1, and below for -1."""
    limits = sign * thresholds
    bounds = limits.new_tensor([[-math.inf], [math.inf]]) if sampled.bounds is None else sampled.bounds
    near, far = (sign * bounds).aminmax(dim=0)
    is_certain = limits[:, None] < near
    is_impossible = limits[:, None] >= far
    farthest = torch.where(is_impossible, -math.inf, limits[:, None]).amax(dim=0)
    if sampled.lattices is not None:
        farthest = farthest + sampled.lattices[1] / 2

    def is_far_enough(cuts: Tensor, _: Tensor) -> Tensor:
        return cuts > farthest

    def probabilities(samples: WeightedSamples) -> Tensor:
        y = sampled.to_compare(samples.y, sign)
        if sampled.bounds is not None:
            rounding = _ROUNDING * (y.amax(dim=-1, keepdim=True) - y.amin(dim=-1, keepdim=True))
            y = torch.where(y < near[:, None] + rounding, near[:, None], y)
        return WeightedSamples(y, samples.weights).probabilities_above(limits).mT

    replicates = probabilities(tail_of_mean(sampled, sign, is_far_enough)[0])
    value = replicates.mean(dim=0)
    errors = sampling_errors(replicates, SAMPLED_DRAWS, np.random.default_rng(1))
    draws = value * (errors / value).nan_to_num(0.0).exp()
    if sampled.draw is not None:
        # The paths saw fewer points. The mean, on the same points, shows what those get wrong about its own tail.
        posterior = probabilities(tail_of_paths(sampled, sign, is_far_enough))
        of_mean = posterior[0]
        of_paths = recycled(posterior[1:], SAMPLED_DRAWS)
        shares = torch.where(of_mean > 0, (of_paths / of_mean).clamp(max=1), (of_paths.amax(dim=0) == 0).to(value))
        draws = draws * shares + (of_paths - of_mean).clamp_min(0)
    found = Sampled(value, draws.clamp(max=1))
    return found.map(lambda each: each.masked_fill(is_certain, 1.0).masked_fill(is_impossible, 0.0))


def _tail_quantiles(sampled: SampledOutput, sign: float, tails: Tensor, needed: Tensor) -> Sampled:
    """``(k, m)`` values that cut off these probabilities, in the upper tail for a ``sign`` of 1 and the lower for -1.

    The simulation goes only as far as the tails that the ``(k,)`` mask ``needed`` marks.
    """
    smallest = float(tails[needed].min())

    def is_far_enough(_: Tensor, reached: Tensor) -> Tensor:
        return reached < smallest

    replicates = tail_of_mean(sampled, sign, is_far_enough)[0].upper_quantiles(tails).mT
    value = replicates.mean(dim=0)
    draws = value + sampling_errors(replicates, SAMPLED_DRAWS, np.random.default_rng(1))
    if sampled.draw is not None:
        posterior = tail_of_paths(sampled, sign, is_far_enough).upper_quantiles(tails).mT
        draws = draws + recycled(posterior[1:] - posterior[0], SAMPLED_DRAWS)
    found = Sampled(value, draws).map(lambda each: sampled.on_lattice(sign * each) + 0.0)  # Not -0.
    bounds = sampled.bounds
    return found if bounds is None else found.map(lambda each: each.clamp(bounds[0], bounds[1]))


def _labelled_estimate(
    analysis: Analysis[Array],
    of_output: Callable[[SampledOutput], Sampled],
    arguments: Tensor,
    axis: str,
    level: float,
    output: str | int | None,
) -> Estimate[Array]:
    """A statistic of one output or of all, with a row for each of its ``arguments`` if they are a vector."""
    level = check_level(level)
    outputs = analysis.outputs
    if output is None:
        places = [outputs.index(place) for place in range(len(outputs.names))]
    else:
        places = [outputs.index(output)]
        outputs = dataclasses.replace(outputs, names=(outputs.names[places[0]],), single=True)
    with torch.no_grad():
        groups = progress(analysis.sampled_groups(places), "Outputs")
        found = [(members, of_output(sampled)) for members, sampled in groups]
    order = torch.tensor([place for members, _ in found for place in members], device=analysis.device).argsort()
    first, *others = (each for _, each in found)
    statistic = first.map(lambda *blocks: torch.cat(blocks, dim=-1)[..., order], *others)

    if arguments.ndim:
        names = tuple(f"{argument:.10g}" for argument in arguments.tolist())
    else:
        names = None
        statistic = statistic.rows(0)
    return outputs.estimate(Estimate.from_draws(statistic.value, statistic.draws, level, names=names, axis=axis))
