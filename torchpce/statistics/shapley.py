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
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis, Array, Sampled, mean_beside_draws
from torchpce.statistics.partial_variance import Remainder
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors
from torchpce.statistics.sampled_output import SampledOutput
from torchpce.statistics.sobol import share, warn_if_constant

# The most multiplications, and the most inputs, for the exact sum over all subsets of correlated inputs.
_MOST_WORK = 2e10
_MOST_ENUMERATED = 10
_PERMUTATIONS = 1024
_POINTS_PER_PERMUTATION = 16
_COSTLY_EVALUATIONS = 24_000


def shapley(expansion: Expansion | Analysis[Array], level: float = 0.95, *, normalize: bool = True) -> Estimate[Array]:
    """Each input's Shapley effect (Owen 2014). They sum to 1, or without ``normalize`` to the variance.

    They are exact, and differentiable in the coefficients. Only with many correlated inputs are they sampled, and the
    interval then holds that error too.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.shapley(expansion)['b'].value:.2f}")
        0.64
    """
    analysis = Analysis.of(expansion)
    level = check_level(level)
    if not analysis.inputs.correlated:
        effects = _independent_effects(analysis)
    elif len(analysis.inputs) <= _MOST_ENUMERATED and sum(map(_enumeration_work, analysis.parts)) <= _MOST_WORK:
        effects = _enumerated_effects(analysis)
    else:
        effects = _sampled_effects(analysis)
    if normalize:
        variance = effects.map(lambda by_input: by_input.sum(dim=-2))
        warn_if_constant(variance.value, analysis.outputs)
        effects = effects.map(share, variance)
    return analysis.estimate(effects, level, order=2, names=tuple(analysis.inputs.names), share=normalize)


def _independent_effects(analysis: Analysis) -> Sampled:
    """``(d, m)`` effects. Each term's variance goes to its inputs in equal parts."""
    values = []
    draws = []
    for part in analysis.parts:
        involved = (part.basis.indices > 0).to(part.mean)
        shares = (involved / involved.sum(dim=1, keepdim=True).clamp_min(1)).T
        squares = part.mean.square()
        if part.variance is not None:
            squares = squares + part.variance
        values.append(_shared_out(shares, squares, part.remainder))
        with torch.no_grad():
            batches = part.draws() if part.draws else ()
            drawn = [_shared_out(shares, batch.coefficients.square(), batch.remainder) for batch in batches]
        draws.append(torch.cat(drawn) if drawn else None)
    return analysis.join(values, draws).map(analysis.outputs.add)


def _shared_out(shares: Tensor, squares: Tensor, remainder: Remainder | None) -> Tensor:
    """``(..., d, m)`` effects, from each input's ``(d, terms)`` shares of the ``(..., terms, m)`` squares.

    Of the terms left out only sums are known, so their interactions are split by each input's part in them.
    """
    effects = shares @ squares
    if remainder is None:
        return effects
    d = len(shares)
    each_input = torch.eye(d, dtype=torch.bool, device=shares.device)
    all_inputs = torch.ones_like(each_input[:1])
    closed = remainder(torch.cat([each_input, ~each_input, all_inputs]))
    alone = closed[..., :d, :]
    without = closed[..., d:-1, :]
    whole = closed[..., -1:, :]
    with_others = (whole - without - alone).clamp_min(0)
    interactions = (whole - alone.sum(dim=-2, keepdim=True)).clamp_min(0)
    of_interactions = interactions * with_others / with_others.sum(dim=-2, keepdim=True).clamp_min(1e-300)
    return effects + (alone + of_interactions)


def _enumeration_work(part: Posterior) -> float:
    """About how many multiplications the closed variances of all subsets take."""
    inputs = part.basis.inputs
    degree = int(part.basis.degrees.sum(dim=1).max())
    correlated_count = len(inputs.correlated)
    subsets = 2.0 ** len(inputs)
    lowerings = math.comb(degree + correlated_count // 2, degree)
    draw_count = part.draw_count if part.draws else 1
    numbers = max(part.mean.numel() * draw_count, 20_000)
    return subsets * lowerings * correlated_count * numbers


def _enumerated_effects(analysis: Analysis) -> Sampled:
    """``(d, m)`` effects by the definition, over the variance that every subset explains."""
    d = len(analysis.inputs)
    bits = (torch.arange(1, 2**d, device="cpu")[:, None] >> torch.arange(d, device="cpu")) % 2
    subsets = bits == 1
    sizes = subsets.sum(dim=1, keepdim=True)
    # The chance that, in a random order, an input comes just after a given subset of each size.
    chances = torch.tensor(
        [1 / (d * math.comb(d - 1, size)) for size in range(d)] + [0.0], dtype=torch.float64, device="cpu"
    )
    weights = torch.where(subsets, chances[sizes - 1], -chances[sizes]).T.to(analysis.device)
    closed = analysis.decompose(closed=subsets, total=subsets[:0]).closed
    return closed.map(lambda variances: (weights @ variances).clamp_min(0))


@torch.no_grad()
def _sampled_effects(analysis: Analysis) -> Sampled:
    """``(d, m)`` effects, with draws for the error of sampling and for any posterior."""
    values = []
    draws = []
    for place, part in enumerate(analysis.parts):
        drawn = analysis.thinned(place).coefficients
        seeds = progress(range(REPLICATES), "Shapley effects")
        replicates = torch.stack([_polynomial_effects(part.basis, part.mean, _PERMUTATIONS, seed) for seed in seeds])
        if part.function is not None:
            replicates = _with_function(replicates, analysis.sampled_part(place))
        value = replicates.mean(dim=0).clamp_min(0)
        errors = sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(0))
        if drawn is not None:
            by_column = _polynomial_effects(part.basis, mean_beside_draws(part.mean, drawn), _PERMUTATIONS // 4, 0)
            by_draw = by_column.unflatten(1, (len(drawn) + 1, -1)).movedim(1, 0)
            errors = errors + by_draw[1:] - by_draw[0]
        values.append(value)
        draws.append((value + errors).clamp_min(0))
    return analysis.join(values, draws).map(analysis.outputs.add)


def _with_function(replicates: Tensor, output: SampledOutput) -> Tensor:
    """``(replicates, d, m)`` effects of a function, with those of its polynomials as a control variate."""
    inputs = output.inputs
    evaluations_per_pair = 2 * REPLICATES * _POINTS_PER_PERMUTATION * (len(inputs) + 1)
    count = 2 * max(_COSTLY_EVALUATIONS // evaluations_per_pair, 1)

    def both(x: Tensor) -> Tensor:
        return torch.cat([output.mean(x), output.polynomial(x)], dim=-1)

    few = torch.stack(
        [_permutation_effects(both, inputs, replicates.device, count, seed) for seed in range(REPLICATES)]
    )
    effects = replicates + few[..., : output.count] - few[..., output.count :]
    return effects * output.variance / effects.mean(dim=0).sum(dim=0).clamp_min(1e-300)


def _polynomial_effects(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    """``(d, m)`` sampled effects that sum to the exact variance."""
    expansion = Expansion(basis, coefficients)
    effects = _permutation_effects(expansion, basis.inputs, coefficients.device, count, seed)
    return effects * expansion.variance() / effects.sum(dim=0).clamp_min(1e-300)


def _permutation_effects(
    function: Callable[[Tensor], Tensor], inputs: Inputs, device: torch.device, count: int, seed: int
) -> Tensor:
    """``(d, m)`` effects, from random orders in which the inputs are fixed (Song, Nelson and Staum 2016).

    Two points that share the first ``k`` inputs differ, in the mean square, by twice what those leave unexplained.
    """
    d = len(inputs)
    forward = torch.from_numpy(np.random.default_rng(seed).random((count // 2, d)).argsort(axis=1))
    permutations = torch.cat([forward, forward.flip(1)])
    places = permutations.argsort(dim=1)
    mixing = _mixing_matrices(inputs, permutations, places).to(device)

    def evaluate(ordered_scores: Tensor) -> Tensor:
        return function(inputs.from_scores(ordered_scores @ mixing.mT))

    scores = quasi_scores(count * _POINTS_PER_PERMUTATION, 2 * d, seed, device).view(count, -1, 2 * d)
    base = scores[..., :d]
    fresh = scores[..., d:]
    y = evaluate(base)
    unexplained = []
    for shared in range(d):
        other = evaluate(torch.cat([base[..., :shared], fresh[..., shared:]], dim=-1))
        unexplained.append((y - other).square().mean(dim=1) / 2)
    unexplained.append(torch.zeros_like(y[:, 0]))

    gains = -torch.stack(unexplained, dim=1).diff(dim=1)
    return gains.gather(1, places.to(device)[..., None].expand_as(gains)).mean(dim=0)


def _mixing_matrices(inputs: Inputs, permutations: Tensor, places: Tensor) -> Tensor:
    """``(count, d, d)`` maps to the inputs' independent scores, from scores that fix the inputs in each order.

    Args:
        inputs: Correlated inputs.
        permutations: ``(count, d)`` the input at each place.
        places: ``(count, d)`` the place of each input.
    """
    assert inputs.correlation is not None
    permuted = inputs.correlation[permutations[:, :, None], permutations[:, None]]
    factors = torch.linalg.cholesky(permuted)
    rows_by_input = factors.gather(1, places[..., None].expand_as(factors))
    return torch.linalg.inv(inputs.factor) @ rows_by_input
