"""Derivative-based global sensitivity measures (DGSM), by autograd at quasi-random points."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import Array_co
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate, format_estimates, join_frames
from torchpce.core.progress import progress
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Marginal, Uniform
from torchpce.statistics.analysis import Analysis, Array, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors

if TYPE_CHECKING:
    import pandas

_POINTS = 2**11
_POINTS_FOR_DRAWS = 2**9
_DRAWS = 64


@dataclass(frozen=True, repr=False)
class DerivativeMeasures(Generic[Array_co]):
    """Measures of each input's ``∂y/∂x``, which are NaN for a discrete input.

    Attributes:
        mean_square, mean_absolute: Its mean square and mean size, in physical units.
        bound: An upper bound on the total Sobol' index, from Poincaré's inequality; NaN if inputs are correlated.
    """

    mean_square: Estimate[Array_co]
    mean_absolute: Estimate[Array_co]
    bound: Estimate[Array_co]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each measure, input and output."""
        return join_frames(vars(self))

    def __repr__(self) -> str:
        return format_estimates(vars(self))


def derivative_measures(expansion: Expansion | Analysis[Array], level: float = 0.95) -> DerivativeMeasures[Array]:
    """The measures of Sobol' and Kucherenko (2009). Intervals hold the error of sampling, and any posterior."""
    analysis = Analysis.of(expansion)
    level = check_level(level)
    places = progress(range(len(analysis.outputs.names)), "Outputs")
    measures = Sampled.stack([_measures_of_output(analysis, place) for place in places])

    def estimate(row: int) -> Estimate[Array]:
        measure = measures.map(lambda array: array[..., row, :, :])
        return analysis.estimate(measure, level, names=tuple(analysis.inputs.names))

    return DerivativeMeasures(mean_square=estimate(0), mean_absolute=estimate(1), bound=estimate(2))


def _measures_of_output(analysis: Analysis, output: int) -> Sampled:
    """``(3, d)`` measures, with draws for the error of sampling and for any posterior."""
    drawn = analysis.drawn_expansion(output).expansion
    basis = drawn.basis
    coefficients = drawn.coefficients.detach()
    mean = coefficients[:, 0]
    replicates = torch.stack([_measures(basis, mean, _POINTS, seed) for seed in range(REPLICATES)])
    value = replicates.mean(dim=0)
    errors = sampling_errors(replicates, _DRAWS, np.random.default_rng(0))
    draw_count = coefficients.shape[1] - 1
    if draw_count:
        columns = np.linspace(1, draw_count, _DRAWS).astype(int).tolist()
        of_mean = _measures(basis, mean, _POINTS_FOR_DRAWS, 0)
        of_draws = torch.stack([_measures(basis, coefficients[:, column], _POINTS_FOR_DRAWS, 0) for column in columns])
        errors = errors + of_draws - of_mean
    return Sampled(value, (value + errors).clamp_min(0))


def _measures(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    """``(3, d)`` mean square, mean size and bound, for ``(terms,)`` coefficients at ``count`` points."""
    inputs = basis.inputs
    expansion = Expansion(basis, coefficients)
    with torch.inference_mode(False), torch.enable_grad():
        scores = quasi_scores(count, len(inputs), seed, coefficients.device).requires_grad_()
        # The zeros keep the graph whole where the inputs are discrete or the output is constant.
        x = inputs.from_scores(scores) + 0 * scores
        y_sum = expansion(x).sum() + 0 * x.sum()
        slopes, slopes_in_scores = torch.autograd.grad(y_sum, (x, scores))
    mean_square = slopes.square().mean(dim=0)
    mean_absolute = slopes.abs().mean(dim=0)

    # In normal scores Poincaré's constant is 1 for any distribution; for a uniform one a smaller is known.
    widths = mean_square.new_tensor([_uniform_width(marginal) for marginal in inputs.marginals])
    general_bound = slopes_in_scores.square().mean(dim=0)
    uniform_bound = mean_square * (widths / math.pi) ** 2
    bound = torch.where(widths.isnan(), general_bound, uniform_bound) / expansion.variance().detach()
    if inputs.correlated:
        bound = torch.full_like(bound, math.nan)

    has_steps = [marginal.is_discrete and not marginal.is_constant for marginal in inputs.marginals]
    measures = torch.stack([mean_square, mean_absolute, bound])
    return torch.where(torch.tensor(has_steps, device=x.device), math.nan, measures)


def _uniform_width(marginal: Marginal) -> float:
    """The width of a uniform distribution, and NaN for any other."""
    if not isinstance(marginal, Uniform):
        return math.nan
    low, high = marginal.support
    return high - low
