"""Small probabilities and far quantiles, by subset simulation on the surrogate."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import as_vector
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.progress import progress
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis, Array, Sampled
from torchpce.statistics.quasi_monte_carlo import sampling_errors
from torchpce.statistics.sampled_output import SampledOutput
from torchpce.statistics.screened_simulation import screened_simulation
from torchpce.statistics.subset_simulation import StoppingRule, TailSamples, subset_simulation

# Within this share of the standard deviation, a prediction is at a floor or a ceiling.
_ROUNDING = 1e-7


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

    def of_output(place: int) -> Sampled:
        return _tail_probabilities(analysis, place, sign, thresholds.reshape(-1))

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

    def of_output(place: int) -> Sampled:
        if is_upper.all():
            return _tail_quantiles(analysis, place, 1.0, tails, needed=is_upper)
        if not is_upper.any():
            return _tail_quantiles(analysis, place, -1.0, tails, needed=~is_upper)
        upper = _tail_quantiles(analysis, place, 1.0, tails, needed=is_upper)
        lower = _tail_quantiles(analysis, place, -1.0, tails, needed=~is_upper)
        return upper.map(lambda high, low: torch.where(is_upper, high, low), lower)

    return _labelled_estimate(analysis, of_output, given, "probability", level, output)


def _simulate(output: SampledOutput, sign: float, is_far_enough: StoppingRule) -> TailSamples:
    simulation = screened_simulation if output.is_costly else subset_simulation
    return simulation(output, sign, is_far_enough)


def _tail_probabilities(analysis: Analysis, output: int, sign: float, thresholds: Tensor) -> Sampled:
    """``(k,)`` probabilities beyond the thresholds: above them for a ``sign`` of 1, and below for -1."""
    sampled = analysis.sampled(output)
    near, far = sorted(sign * bound for bound in analysis.limits.bounds_of(output))
    limits = sign * thresholds
    is_certain = limits < near
    is_impossible = limits >= far
    limits = torch.where(limits == near, limits + _ROUNDING * sampled.variance.sqrt(), limits)
    farthest = float(limits.masked_fill(is_impossible, -torch.inf).max())
    samples = _simulate(sampled, sign, lambda cut, _: cut > farthest)
    replicates = samples.replicates.probabilities_above(limits)
    value = replicates.mean(dim=0)

    centres = value
    beyond_mean = torch.zeros_like(value)
    posterior = samples.posterior.probabilities_above(limits)
    if len(posterior) > 1:
        # The draws saw fewer points. The mean, on the same points, shows what those get wrong.
        of_mean = posterior[0]
        of_draws = posterior[1:]
        if sampled.is_costly:  # It says nothing of the part of a draw's tail that is larger than its own.
            beyond_mean = (of_draws - of_mean).clamp_min(0)
            of_draws = of_draws.minimum(of_mean)
        centres = of_draws * torch.where(of_mean > 0, value / of_mean, 1.0)
    errors = sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(1))
    relative_errors = (errors / value).nan_to_num(0.0)
    draws = centres * relative_errors.exp() + beyond_mean
    probabilities = Sampled(value, draws.clamp(max=1))
    return probabilities.map(lambda each: each.masked_fill(is_certain, 1.0).masked_fill(is_impossible, 0.0))


def _tail_quantiles(analysis: Analysis, output: int, sign: float, tails: Tensor, needed: Tensor) -> Sampled:
    """``(k,)`` values that cut off these probabilities, in the upper tail for a ``sign`` of 1 and the lower for -1.

    The simulation goes only as far as the tails that the ``(k,)`` mask ``needed`` marks.
    """
    smallest = float(tails[needed].min())
    samples = _simulate(analysis.sampled(output), sign, lambda _, reached: reached < smallest)
    replicates = samples.replicates.upper_quantiles(tails)
    value = replicates.mean(dim=0)

    draws = value + sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(1))
    posterior = samples.posterior.upper_quantiles(tails)
    if len(posterior) > 1:
        draws = draws + (posterior[1:] - posterior[0])
    bounds = analysis.limits.bounds_of(output)
    return Sampled(value, draws).map(lambda each: (sign * each).clamp(*bounds) + 0.0)  # Not -0.


def _labelled_estimate(
    analysis: Analysis[Array],
    of_output: Callable[[int], Sampled],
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
        statistic = Sampled.stack([of_output(place) for place in progress(places, "Outputs")])

    if arguments.ndim:
        names = tuple(f"{argument:.10g}" for argument in arguments.tolist())
    else:
        names = None
        statistic = statistic.rows(0)
    return outputs.estimate(Estimate.from_draws(statistic.value, statistic.draws, level, names=names, axis=axis))
