"""Derivative-based sensitivity measures, by autograd at quasi-random points."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate, format_estimates, join_frames
from torchpce.core.progress import progress
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Uniform
from torchpce.statistics.analysis import Analysis, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_scores, sampling_errors

if TYPE_CHECKING:
    import pandas

_POINTS, _POINTS_FOR_DRAWS, _DRAWS = 2**11, 2**9, 64


@dataclass(frozen=True, repr=False)
class DerivativeMeasures:
    """Measures of each input's ``∂y/∂x``, which are NaN for a discrete input.

    Attributes:
        mean_square, mean_absolute: Its mean square and mean size, in physical units.
        bound: An upper bound on the total Sobol' index, from Poincaré's inequality; NaN if inputs are correlated.
    """

    mean_square: Estimate
    mean_absolute: Estimate
    bound: Estimate

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each measure, input and output."""
        return join_frames(vars(self))

    def __repr__(self) -> str:
        return format_estimates(vars(self))


def derivative_measures(expansion: Expansion | Analysis, level: float = 0.95) -> DerivativeMeasures:
    """The measures of Sobol' and Kucherenko (2009). Intervals hold the error of sampling, and any posterior."""
    analysis, level, columns = Analysis.of(expansion), check_level(level), []
    for j in progress(range(len(analysis.outputs.names)), "Outputs"):
        drawn = analysis.drawn_expansion(j)[0]
        basis, c = drawn.basis, drawn.coefficients.detach()
        replicates = torch.stack([_measures(basis, c[:, 0], _POINTS, seed) for seed in range(REPLICATES)])
        value, errors = replicates.mean(dim=0), sampling_errors(replicates, _DRAWS, np.random.default_rng(0))
        if c.shape[1] > 1:
            picks = np.linspace(1, c.shape[1] - 1, _DRAWS).astype(int).tolist()
            others = torch.stack([_measures(basis, c[:, k], _POINTS_FOR_DRAWS, 0) for k in (0, *picks)])
            errors = errors + others[1:] - others[0]
        columns.append(Sampled(value, (value + errors).clamp_min(0)))
    joined, names = columns[0].map(lambda *each: torch.stack(each, dim=-1), *columns[1:]), tuple(analysis.inputs.names)
    kinds = (joined.map(lambda x, k=k: x[..., k, :, :]) for k in range(3))
    return DerivativeMeasures(*(analysis.estimate(kind, level, names=names) for kind in kinds))


def _measures(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    """``(3, d)``. In normal scores Poincaré's constant is 1 for any law; for a uniform one a smaller is known."""
    inputs, expansion = basis.inputs, Expansion(basis, coefficients)
    with torch.inference_mode(False), torch.enable_grad():
        scores = quasi_scores(count, len(inputs), seed, coefficients.device).requires_grad_()
        x = inputs.from_scores(scores) + 0 * scores
        slopes, by_score = torch.autograd.grad(expansion(x).sum() + 0 * x.sum(), (x, scores))
    squares = slopes.square().mean(dim=0)
    widths = squares.new_tensor(
        [m.support[1] - m.support[0] if isinstance(m, Uniform) else math.nan for m in inputs.marginals]
    )
    bound = torch.where(widths.isnan(), by_score.square().mean(dim=0), squares * (widths / math.pi) ** 2)
    bound = bound / expansion.variance().detach() * (math.nan if inputs.correlated else 1)
    stepped = torch.tensor([m.is_discrete and not m.is_constant for m in inputs.marginals], device=x.device)
    return torch.where(stepped, math.nan, torch.stack([squares, slopes.abs().mean(dim=0), bound]))
