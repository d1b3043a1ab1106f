"""Skewness and kurtosis: exact from the square of the expansion, or by quasi-Monte Carlo where that is too large.

Those of a function that the expansion only approximates are sampled.

A *shape* here is a ``(2, m)`` tensor: the skewness of each output, above its kurtosis.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import FitWarning, TooLargeError, warn
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.posterior import recycled
from torchpce.expansion.product import Square
from torchpce.statistics.analysis import Analysis, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_points, sampling_errors
from torchpce.statistics.sampled_output import SampledOutput

_POINTS = 2**14
_POINTS_FOR_DRAWS = 2**12
_COSTLY_POINTS = 2**11
_MOST_LEADING_TERMS = 300
_COLUMNS_AT_ONCE = 512
# A fitted polynomial whose kurtosis is this many times the sampled one owes it to tails that no run has seen.
_RUNAWAY = 10
# An expansion that misses no more than this share of the variance of its function is that function.
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Shape:
    """``(2, m)`` skewness and kurtosis, and their ``(replicates, 2, m)`` replicates if they were sampled."""

    value: Tensor
    replicates: Tensor | None = None


@dataclass(frozen=True)
class _LeadingTerms:
    """The largest terms of an expansion: their basis, their places in the whole one, and their ``(2, m)`` shape."""

    basis: Basis
    rows: Tensor
    shape: Tensor


def shape_moments(analysis: Analysis) -> Sampled:
    """``(2, m)`` skewness and kurtosis, with draws for the posterior and for any error of sampling."""
    if analysis.outputs.complex:
        raise ValueError("Skewness and kurtosis need real outputs. Fit the magnitude, or the two parts.")
    shapes = []
    for place, part in enumerate(analysis.parts):
        if part.function is None or _misses_nothing(part):
            shapes.append(_polynomial_shape(analysis, place))
        else:
            shapes.append(_function_shape(analysis.sampled_part(place), analysis.thinned_count))
    return analysis.join([shape.value for shape in shapes], [shape.draws for shape in shapes])


def _misses_nothing(part: Posterior) -> bool:
    """Whether the polynomials of a part match its function up to rounding."""
    if part.remainder is None:
        return False
    all_inputs = torch.ones(1, len(part.basis.inputs), dtype=torch.bool, device=part.mean.device)
    variances = part.mean[~part.basis.is_constant].square().sum(dim=0)
    return bool((part.remainder(all_inputs) <= _ROUNDING * variances).all())


def _polynomial_shape(analysis: Analysis, place: int) -> Sampled:
    """The shape of the outputs of one part."""
    part = analysis.parts[place]
    is_fitted = part.draws is not None
    shape = shape_of(part.basis, part.mean, fitted=is_fitted)
    varies = (part.mean != 0)[~part.basis.is_constant].any(dim=0)
    value = torch.where(varies, shape.value, torch.nan)
    errors = []
    if is_fitted:
        errors.append(analysis.magnify * _posterior_errors(analysis.sampled_part(place), analysis.thinned_count))
    if shape.replicates is not None:
        errors.append(sampling_errors(shape.replicates, analysis.thinned_count, np.random.default_rng(0)))
    return Sampled(value, sum(errors, start=value.detach()) if errors else None)


def _function_shape(output: SampledOutput, draw_count: int) -> Sampled:
    """The shape of outputs that their polynomials only approximate."""
    count = _COSTLY_POINTS if output.is_costly else _POINTS
    samples = [output.points(count, seed, stratified=output.is_costly) for seed in range(REPLICATES)]
    y = output.mean(torch.stack([sample.x for sample in samples]))
    weights = torch.stack([sample.weights for sample in samples])
    # A small sample has too little kurtosis, so the replicates are pooled, and their scatter gives only the error.
    value = _weighted_shape(y.flatten(0, 1), weights.flatten() / REPLICATES)
    with torch.no_grad():
        replicates = torch.stack([_weighted_shape(y[seed], weights[seed]) for seed in range(REPLICATES)])
        draws = value + sampling_errors(replicates, draw_count, np.random.default_rng(0))
        draws = draws + _posterior_errors(output, draw_count)
        draws[:, 1].clamp_(min=1)
    return Sampled(value, draws)


@torch.no_grad()
def _posterior_errors(output: SampledOutput, count: int) -> Tensor:
    """``(count, 2, m)`` how far the shapes of the paths lie from that of the prediction."""
    points = output.points(_POINTS_FOR_DRAWS, stratified=output.has_costly_draws)
    by_column = _weighted_shape(output.with_draws(points.x).flatten(1), points.weights)
    by_draw = by_column.view(2, -1, output.count).movedim(1, 0)
    return recycled(by_draw[len(by_draw) > 1 :] - by_draw[0], count)


def _weighted_shape(y: Tensor, weights: Tensor) -> Tensor:
    """The shape of ``(n, m)`` values, with ``(n,)`` weights that sum to 1."""
    centred = y - weights @ y
    scaled = centred / centred.detach().abs().amax(dim=0).clamp_min(1e-300)  # So that no square overflows.
    scores = scaled / (weights @ scaled.square()).clamp_min(1e-30).sqrt()
    return torch.stack([weights @ scores**3, weights @ scores**4])


def shape_of(basis: Basis, coefficients: Tensor, fitted: bool = False) -> Shape:
    """The skewness and kurtosis of ``(terms, m)`` coefficients.

    Where the square of all terms is too large, the largest terms are exact, and only what the others add is sampled.
    With ``fitted``, a kurtosis that comes from far tails alone is not believed.
    """
    sizes = _standardized(basis, coefficients.detach()).square().amax(dim=1)
    order = sizes.argsort(descending=True)
    leading = _leading_terms(basis, coefficients, order, significant=sizes > 1e-12)
    kurtosis = leading.shape[1]
    is_suspect = fitted and bool((kurtosis > _RUNAWAY).any())
    if len(leading.rows) == len(basis) and not is_suspect:
        return Shape(leading.shape)

    others = order[len(leading.rows) :]
    count = _POINTS if is_suspect or sizes[others].sum() > 1e-8 else _POINTS // 16
    sampled_whole = _replicated_shape(basis, coefficients, count)
    sampled_leading = _replicated_shape(leading.basis, coefficients[leading.rows], count)
    sampled_kurtosis = sampled_leading[:, 1].mean(dim=0)
    runs_away = (kurtosis > _RUNAWAY * sampled_kurtosis) & is_suspect
    if runs_away.any():
        warn("The fitted polynomial grows fast in far tails, so its skewness and kurtosis were sampled.", FitWarning)
    corrected = leading.shape + (sampled_whole - sampled_leading)
    replicates = torch.where(runs_away, sampled_whole, corrected)
    return Shape(replicates.mean(dim=0), replicates)


def _leading_terms(basis: Basis, coefficients: Tensor, order: Tensor, significant: Tensor) -> _LeadingTerms:
    """All terms, or as many from the front of ``order`` as can be squared. A mask marks those worth the work."""
    count = len(basis)
    while True:
        rows = order[:count].sort().values
        leading = basis if count == len(basis) else Basis(basis.inputs, indices=basis.indices[rows]).to(rows.device)
        try:
            return _LeadingTerms(leading, rows, _exact_shape(leading, coefficients[rows]))
        except TooLargeError:
            if count == 1:
                return _LeadingTerms(leading, rows, _sampled_shape(leading, coefficients[rows], _POINTS, 0))
            count = max(1, min(count // 2, _MOST_LEADING_TERMS, int(significant.sum())))


def _exact_shape(basis: Basis, coefficients: Tensor) -> Tensor:
    square = Square(basis)
    standardized = _standardized(basis, coefficients)
    squared = square(standardized)
    skewness = (square.on_factors(squared) * standardized).sum(dim=0)
    kurtosis = squared.square().sum(dim=0)
    return torch.stack([skewness, kurtosis])


def _standardized(basis: Basis, coefficients: Tensor) -> Tensor:
    """The coefficients of the output with mean 0 and variance 1, or zeros for a constant one."""
    centred = coefficients * ~basis.is_constant[:, None]
    scaled = centred / centred.detach().abs().amax(dim=0).clamp_min(1e-300)  # So that no square overflows.
    return scaled / scaled.square().sum(dim=0).clamp_min(1e-30).sqrt()


def _replicated_shape(basis: Basis, coefficients: Tensor, count: int) -> Tensor:
    return torch.stack([_sampled_shape(basis, coefficients, count, seed) for seed in range(REPLICATES)])


def _sampled_shape(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    x = quasi_points(basis.inputs, count, seed, coefficients.device)
    blocks = _standardized(basis, coefficients).split(_COLUMNS_AT_ONCE, dim=1)
    weights = x.new_full((count,), 1 / count)
    return torch.cat([_weighted_shape(basis.combine(x, block), weights) for block in blocks], dim=1)
