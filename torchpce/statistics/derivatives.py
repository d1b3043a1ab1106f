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
from torchpce.core.linalg import eye_like
from torchpce.core.progress import progress
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs, Marginal, Uniform
from torchpce.statistics.analysis import Analysis, Array, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors
from torchpce.statistics.sampled_output import SampledOutput

if TYPE_CHECKING:
    import pandas

_POINTS = 2**11
_DRAWS = 64
# The points of a replicate for a costly function, and the evaluations and the fewest points for the paths.
_COSTLY_POINTS = 2**9
_EVALUATIONS_FOR_DRAWS = 2**12
_FEWEST_POINTS = 32
# The step of a finite difference, in normal scores. It is long because draws carry the rounding of a variance, and
# its bias is shared with the mean, against which the draws are measured.
_STEP = 0.03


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
    measures = Sampled.stack([_measures_of_output(analysis.sampled(place)) for place in places])

    def estimate(row: int) -> Estimate[Array]:
        measure = measures.map(lambda array: array[..., row, :, :])
        return analysis.estimate(measure, level, names=tuple(analysis.inputs.names))

    return DerivativeMeasures(mean_square=estimate(0), mean_absolute=estimate(1), bound=estimate(2))


def _measures_of_output(output: SampledOutput) -> Sampled:
    """``(3, d)`` measures, with draws for the error of sampling and for any posterior."""
    count = _COSTLY_POINTS if output.is_costly else _POINTS
    replicates = torch.stack([_by_autograd(output, count, seed) for seed in range(REPLICATES)])
    value = replicates.mean(dim=0)
    errors = sampling_errors(replicates, _DRAWS, np.random.default_rng(0))
    if output.draw is not None:
        by_column = _by_differences(output)
        errors = errors + by_column[1:] - by_column[0]
    return Sampled(value, (value + errors).clamp_min(0))


def _by_autograd(output: SampledOutput, count: int, seed: int) -> Tensor:
    """``(3, d)`` the measures of the prediction, at ``count`` points."""
    inputs = output.inputs
    variance = output.variance
    with torch.inference_mode(False), torch.enable_grad():
        scores = quasi_scores(count, len(inputs), seed, variance.device).requires_grad_()
        # The zeros keep the graph whole where the inputs are discrete or the output is constant.
        x = inputs.from_scores(scores) + 0 * scores
        y = output.mean(x)
        if not y.requires_grad and y.std() > 0:
            raise ValueError("Derivative measures need a function that autograd can follow. sobol() needs none.")
        slopes, slopes_in_scores = torch.autograd.grad(y.sum() + 0 * x.sum(), (x, scores))
    return _measures(inputs, slopes, slopes_in_scores, variance.detach())


@torch.no_grad()
def _by_differences(output: SampledOutput) -> Tensor:
    """``(1 + draws, 3, d)`` the measures of the prediction and of some paths. Autograd would need a pass for each."""
    inputs = output.inputs
    d = len(inputs)
    affordable = max(_EVALUATIONS_FOR_DRAWS // (d + 1), _FEWEST_POINTS)
    scores = quasi_scores(2 ** int(math.log2(affordable)), d, 0, output.device)
    each_input = eye_like(d, scores)
    x = inputs.from_scores(scores)
    steps = inputs.from_scores(scores[:, None] + _STEP * each_input).diagonal(dim1=1, dim2=2) - x
    moved = x[:, None] + steps[..., None] * each_input
    y = output.with_draws(x)
    columns = [0, *np.linspace(1, y.shape[1] - 1, _DRAWS).astype(int).tolist()]
    y = y[:, columns]
    y_moved = output.with_draws(moved.flatten(0, 1))[:, columns].unflatten(0, (len(x), d))
    rises = (y_moved - y[:, None]).movedim(2, 0) * (steps != 0)
    slopes = torch.where(steps != 0, rises / steps, 0.0)
    variances = output.variance * y.var(dim=0) / y[:, 0].var()
    return torch.stack([_measures(inputs, slopes[j], rises[j] / _STEP, variances[j]) for j in range(len(columns))])


def _measures(inputs: Inputs, slopes: Tensor, slopes_in_scores: Tensor, variance: Tensor) -> Tensor:
    """``(3, d)`` mean square, mean size and bound, from ``(n, d)`` slopes in physical units and in normal scores."""
    mean_square = slopes.square().mean(dim=0)
    mean_absolute = slopes.abs().mean(dim=0)

    # In normal scores Poincaré's constant is 1 for any distribution; for a uniform one a smaller is known.
    widths = mean_square.new_tensor([_uniform_width(marginal) for marginal in inputs.marginals])
    general_bound = slopes_in_scores.square().mean(dim=0)
    uniform_bound = mean_square * (widths / math.pi) ** 2
    bound = torch.where(widths.isnan(), general_bound, uniform_bound) / variance
    if inputs.correlated:
        bound = torch.full_like(bound, math.nan)

    has_steps = [marginal.is_discrete and not marginal.is_constant for marginal in inputs.marginals]
    measures = torch.stack([mean_square, mean_absolute, bound])
    return torch.where(torch.tensor(has_steps, device=slopes.device), math.nan, measures)


def _uniform_width(marginal: Marginal) -> float:
    """The width of a uniform distribution, and NaN for any other."""
    if not isinstance(marginal, Uniform):
        return math.nan
    low, high = marginal.support
    return high - low
