"""Shapley effects: the variance split among the physical inputs, each interaction and correlation shared fairly."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.progress import progress
from torchpce.expansion import Basis, Expansion, Posterior
from torchpce.expansion.posterior import DRAWS
from torchpce.statistics.analysis import Analysis, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors
from torchpce.statistics.sobol import share, warn_if_constant

# The most work, in multiplications, that the exact sum over all subsets of correlated inputs may take.
_MOST_WORK, _MOST_ENUMERATED = 2e10, 10
_ORDERS, _POINTS_EACH = 1024, 16


def shapley(expansion: Expansion | Analysis, level: float = 0.95, *, normalize: bool = True) -> Estimate:
    """Each input's Shapley effect (Owen 2014). They sum to 1, or without ``normalize`` to the variance.

    They are exact, and differentiable in the coefficients. Only with many correlated inputs are they sampled, and the
    interval then holds that error too.
    """
    analysis, level = Analysis.of(expansion), check_level(level)
    if not analysis.inputs.correlated:
        effects = _independent(analysis)
    elif len(analysis.inputs) <= _MOST_ENUMERATED and sum(map(_work, analysis.parts)) <= _MOST_WORK:
        effects = _enumerated(analysis)
    else:
        effects = _sampled(analysis)
    if normalize:
        variance = effects.map(lambda x: x.sum(dim=-2))
        warn_if_constant(variance.value, analysis.outputs)
        effects = effects.map(share, variance)
    return analysis.estimate(effects, level, names=tuple(analysis.inputs.names), share=normalize)


def _independent(analysis: Analysis) -> Sampled:
    """Each term's variance goes to its inputs in equal parts."""
    values, draws = [], []
    for part in analysis.parts:
        involved = (part.basis.indices > 0).to(part.mean)
        shares = (involved / involved.sum(dim=1, keepdim=True).clamp_min(1)).T
        squares = part.mean.square() + (0 if part.variance is None else part.variance)
        values.append(shares @ squares + _of_remainder(part.remainder, shares))
        with torch.no_grad():
            batches = part.draws() if part.draws else ()
            drawn = [shares @ each.coefficients.square() + _of_remainder(each.remainder, shares) for each in batches]
        draws.append(torch.cat(drawn) if drawn else None)
    return analysis.join(values, draws).map(analysis.outputs.add)


def _of_remainder(remainder: Callable[[Tensor], Tensor] | None, shares: Tensor) -> Tensor | float:
    """Of the terms left out only sums are known, so their interactions are split by each input's part in them."""
    if remainder is None:
        return 0.0
    each = torch.eye(len(shares), dtype=torch.bool, device=shares.device)
    sums = remainder(torch.cat([each, ~each, torch.ones_like(each[:1])]))
    first, whole = sums[..., : len(each), :], sums[..., -1:, :]
    joint = (whole - sums[..., len(each) : -1, :] - first).clamp_min(0)
    left = (whole - first.sum(dim=-2, keepdim=True)).clamp_min(0)
    return first + left * joint / joint.sum(dim=-2, keepdim=True).clamp_min(1e-300)


def _work(part: Posterior) -> float:
    inputs, height = part.basis.inputs, int(part.basis.degrees.sum(dim=1).max())
    block = len(inputs.correlated)
    size = max(part.mean.numel() * (DRAWS if part.draws else 1), 20_000)
    return 2.0 ** len(inputs) * math.comb(height + block // 2, height) * block * size


def _enumerated(analysis: Analysis) -> Sampled:
    """The definition, over the variance that every subset explains."""
    d = len(analysis.inputs)
    masks = (torch.arange(1, 2**d)[:, None] >> torch.arange(d)) % 2 == 1
    # One over the number of orders in which an input joins just after a subset of each size, among those of that size.
    orders = torch.tensor([1 / (d * math.comb(d - 1, size)) for size in range(d)] + [0.0], dtype=torch.float64)
    sizes = masks.sum(dim=1, keepdim=True)
    weights = torch.where(masks, orders[sizes - 1], -orders[sizes]).T.to(analysis.device)
    return analysis.decompose(masks, masks[:0])[2].map(lambda closed: (weights @ closed).clamp_min(0))


@torch.no_grad()
def _sampled(analysis: Analysis) -> Sampled:
    values, draws = [], []
    for k, part in enumerate(analysis.parts):
        drawn = analysis.thinned(k)[0]
        seeds = progress(range(REPLICATES), "Shapley effects")
        replicates = torch.stack([_by_orders(part.basis, part.mean, _ORDERS, seed) for seed in seeds])
        values.append(replicates.mean(dim=0).clamp_min(0))
        errors = sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(0))
        if drawn is not None:
            columns = torch.cat([part.mean[None], drawn]).movedim(0, 1).flatten(1)
            effects = _by_orders(part.basis, columns, _ORDERS // 4, 0).unflatten(1, (len(drawn) + 1, -1)).movedim(1, 0)
            errors = errors + effects[1:] - effects[0]
        draws.append((values[-1] + errors).clamp_min(0))
    return analysis.join(values, draws).map(analysis.outputs.add)


def _by_orders(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    """``(d, m)`` effects, from random orders in which the inputs are fixed (Song, Nelson and Staum 2016).

    Two points that share the first ``k`` inputs differ, in the mean square, by twice what those leave unexplained.
    """
    inputs, device, expansion = basis.inputs, coefficients.device, Expansion(basis, coefficients)
    d, rng = len(inputs), np.random.default_rng(seed)
    assert inputs.correlation is not None
    orders = torch.from_numpy(rng.random((count // 2, d)).argsort(axis=1))
    orders = torch.cat([orders, orders.flip(1)])
    factors = torch.linalg.cholesky(inputs.correlation[orders[:, :, None], orders[:, None]])
    places = orders.argsort(dim=1)
    mixing = (torch.linalg.inv(inputs.factor) @ factors.gather(1, places[..., None].expand_as(factors))).to(device)
    scores = quasi_scores(count * _POINTS_EACH, 2 * d, seed, device).view(count, _POINTS_EACH, 2 * d)
    base, fresh = scores[..., :d], scores[..., d:]
    y, unexplained = expansion(inputs.from_scores(base @ mixing.mT)), []
    for k in range(d):
        other = expansion(inputs.from_scores(torch.cat([base[..., :k], fresh[..., k:]], dim=-1) @ mixing.mT))
        unexplained.append((y - other).square().mean(dim=1) / 2)
    gains = -torch.stack([*unexplained, torch.zeros_like(y[:, 0])], dim=1).diff(dim=1)
    effects = gains.gather(1, places.to(device)[..., None].expand_as(gains)).mean(dim=0)
    return effects * expansion.variance() / effects.sum(dim=0).clamp_min(1e-300)
