"""Small probabilities and far quantiles, by subset simulation (Au and Beck 2001) on the surrogate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_vector
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.outputs import Outputs
from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis, Sampled
from torchpce.statistics.output_distributions import interpolate
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors

# Each level keeps one sample in this many. Eighteen levels reach a probability of 5e-17.
_THINNING, _MOST_LEVELS = 8, 18
_POINTS_FOR_DRAWS = 512


@dataclass(frozen=True)
class Strata:
    """Weighted samples of an output that reach far into its upper tail. Each row's weights sum to 1.

    Attributes:
        y, weights: ``(replicates, n)`` independent repetitions.
        drawn, drawn_weights: ``(1 + draws, k)`` the mean and each posterior draw on fewer points, and their weights.
    """

    y: Tensor
    weights: Tensor
    drawn: Tensor
    drawn_weights: Tensor


def exceedance(
    expansion: Expansion | Analysis,
    threshold: Any,
    level: float = 0.95,
    *,
    below: bool = False,
    output: str | int | None = None,
) -> Estimate:
    """``P(Y > threshold)``. The interval holds the error of sampling, and the posterior where there is one.

    Args:
        expansion: The expansion.
        threshold: A number or a vector.
        level: The probability that the interval holds.
        below: Whether to give ``P(Y < threshold)``.
        output: One output, by name or place; by default all.
    """
    analysis, sign = Analysis.of(expansion), -1.0 if below else 1.0
    given = as_vector(threshold, "threshold", analysis.device).detach()
    limits = sign * given.reshape(-1)

    def one(j: int) -> Sampled:
        strata = _simulate(analysis, j, sign, lambda cut, _: cut > float(limits.max()))
        replicates = _above(strata.y, strata.weights, limits)
        value, drawn = replicates.mean(dim=0), _above(strata.drawn, strata.drawn_weights, limits)
        relative = sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(1)) / value
        centres = value if len(drawn) == 1 else drawn[1:] * torch.where(drawn[0] > 0, value / drawn[0], 1.0)
        return Sampled(value, (centres * relative.nan_to_num(0.0).exp()).clamp(max=1))

    return _estimate(analysis, one, given, "threshold", level, output)


def quantile(
    expansion: Expansion | Analysis, probability: Any, level: float = 0.95, *, output: str | int | None = None
) -> Estimate:
    """The value that the output stays below with this probability, or with each of a vector. As for ``exceedance``."""
    analysis = Analysis.of(expansion)
    given = as_vector(probability, "probability", analysis.device).detach()
    tails, upper = torch.minimum(given, 1 - given).reshape(-1), given.reshape(-1) >= 0.5
    if not (tails >= 1e-15).all():
        raise ValueError(f"probability must lie between 0 and 1, and 1e-15 or more from both; got {given.tolist()}.")

    def side(j: int, sign: float, chosen: Tensor) -> Sampled:
        strata = _simulate(analysis, j, sign, lambda _, reached: reached < float(tails[chosen].min()))
        replicates, drawn = _cuts(strata.y, strata.weights, tails), _cuts(strata.drawn, strata.drawn_weights, tails)
        errors = sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(1))
        value = replicates.mean(dim=0)
        return Sampled(sign * value, sign * (value + errors + (drawn[1:] - drawn[0] if len(drawn) > 1 else 0)))

    def one(j: int) -> Sampled:
        sides = [side(j, sign, chosen) for sign, chosen in ((1.0, upper), (-1.0, ~upper)) if chosen.any()]
        return sides[0].map(lambda high, low: torch.where(upper, high, low), sides[-1])

    return _estimate(analysis, one, given, "probability", level, output)


def _estimate(
    analysis: Analysis, one: Callable[[int], Sampled], given: Tensor, axis: str, level: float, output: str | int | None
) -> Estimate:
    level, outputs = check_level(level), analysis.outputs
    places = [outputs.index(j) for j in (range(len(outputs.names)) if output is None else [output])]
    with torch.no_grad():
        first, *others = (one(j) for j in progress(places, "Outputs"))
    joined = first.map(lambda *columns: torch.stack(columns, dim=-1), *others)
    joined = joined if given.ndim else joined.map(lambda x: x[..., 0, :])
    names = tuple(f"{value:.10g}" for value in given.tolist()) if given.ndim else None
    chosen = Outputs(tuple(outputs.names[j] for j in places), outputs.single or output is not None, outputs.tensor)
    return chosen.estimate(Estimate.from_draws(joined.value, joined.draws, level, names=names, axis=axis))


def _above(y: Tensor, weights: Tensor, limits: Tensor) -> Tensor:
    """``(rows, limits)`` probabilities."""
    ordered, tails = _ordered(y, weights)
    counts = torch.searchsorted(-ordered.contiguous(), (-limits).expand(len(y), -1).contiguous())
    return torch.nn.functional.pad(tails, (1, 0)).gather(1, counts) / tails[:, -1:]


def _cuts(y: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    """``(rows, probabilities)`` the values that are exceeded so often."""
    ordered, tails = _ordered(y, weights)
    return torch.stack([interpolate(probabilities, tails[k], ordered[k]) for k in range(len(y))])


def _ordered(y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    ordered, order = y.sort(dim=1, descending=True)
    return ordered, weights.expand_as(y).gather(1, order).cumsum(dim=1)


def _simulate(analysis: Analysis, output: int, sign: float, enough: Callable[[float, float], bool]) -> Strata:
    """Go down the tail until ``enough(value, probability)`` of a level. Each level's lower samples are one stratum."""
    mean, (drawn, hidden) = analysis.expansion(output), analysis.drawn_expansion(output)
    inputs, rng = mean.inputs, np.random.default_rng(0)
    count = 2 ** int(np.clip(np.log2(2**23 / (len(mean.basis) + 10 * len(inputs))), 11, 14))
    kept, jitter = count // _THINNING, 1e-9 * float(mean.std())

    def evaluate(scores: Tensor) -> Tensor:
        """The last score breaks ties, which discrete inputs bring."""
        return sign * mean(inputs.from_scores(scores[..., :-1])) + jitter * scores[..., -1]

    scores = torch.stack([quasi_scores(count, len(inputs) + 1, seed, analysis.device) for seed in range(REPLICATES)])
    y, mass, step, levels = evaluate(scores), 1.0, 0.6, []
    for depth in progress(range(_MOST_LEVELS + 1), "Levels"):
        y, order = y.sort(dim=1, descending=True)
        scores = scores.gather(1, order[..., None].expand_as(scores))
        last = depth == _MOST_LEVELS or not jitter or enough(float(y[:, kept].min()), mass / _THINNING)
        start = 0 if last else kept
        stride = count // _POINTS_FOR_DRAWS
        thinned = scores[:, start + stride // 2 :: stride]
        levels.append(((y - jitter * scores[..., -1])[:, start:], thinned.clone(), mass / count, stride))
        if last:
            break
        scores, y, step = _spread(evaluate, scores[:, :kept], y[:, :kept], y[:, kept : kept + 1], step, rng)
        mass /= _THINNING
    points = torch.cat([thinned.flatten(0, 1) for _, thinned, _, _ in levels])
    values = sign * drawn(inputs.from_scores(points[:, :-1])).T + hidden.sqrt()[:, None] * points[:, -1]
    weights = torch.cat([torch.full_like(values, weight) for values, _, weight, _ in levels], dim=1)
    shares = [y.new_full((thinned.shape[1] * REPLICATES,), w * stride / REPLICATES) for _, thinned, w, stride in levels]
    return Strata(torch.cat([each[0] for each in levels], dim=1), weights, values, torch.cat(shares))


def _spread(
    evaluate: Callable[[Tensor], Tensor], scores: Tensor, y: Tensor, cut: Tensor, step: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, float]:
    """Chains above the cut, by moves that keep the normal law in any dimension (Papaioannou et al. 2015)."""
    chain, values = [], []
    for _ in range(_THINNING):
        trial = (1 - step**2) ** 0.5 * scores + step * normal(rng, *scores.shape, like=scores)
        found = evaluate(trial)
        accepted = found > cut
        scores, y = torch.where(accepted[..., None], trial, scores), torch.where(accepted, found, y)
        step = min(1.0, step * float(np.exp(float(accepted.double().mean()) - 0.4)))
        chain.append(scores)
        values.append(y)
    return torch.cat(chain, dim=1), torch.cat(values, dim=1), step
