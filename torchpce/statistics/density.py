"""An output's density, with a credible band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_vector, in_kind, to_numpy
from torchpce.core.errors import check_level
from torchpce.core.estimate import FIELDS, Estimate
from torchpce.core.random import normal
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.quasi_monte_carlo import quasi_points

if TYPE_CHECKING:
    import pandas

_POINTS, _BINS = 2**15, 2048


@dataclass(frozen=True, repr=False)
class Density:
    """The density ``pdf``, an ``Estimate``, at the output's values ``y``."""

    y: Any
    pdf: Estimate

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each value."""
        import pandas

        columns = {field: to_numpy(x) for field in FIELDS if (x := getattr(self.pdf, field)) is not None}
        return pandas.DataFrame(columns, index=pandas.Index(to_numpy(self.y), name="y"))

    def __repr__(self) -> str:
        return repr(self.to_frame())


@torch.no_grad()
def density(
    expansion: Expansion | Analysis, y: Any = None, level: float = 0.95, *, output: str | int | None = None
) -> Density:
    """A kernel estimate from quasi-random points. The band is pointwise, over the densities of posterior draws.

    Each draw also reweights the points at random, so the band covers the error of sampling as well.

    Args:
        expansion: The expansion.
        y: The values at which to give it; by default 200 that span the output.
        level: The probability that the band holds at one value.
        output: Which output, if there are several.
    """
    analysis, level, rng = Analysis.of(expansion), check_level(level), np.random.default_rng(0)
    drawn, hidden = analysis.drawn_expansion(output)
    samples = drawn(quasi_points(drawn.basis, _POINTS)).T
    samples = samples + hidden.sqrt()[:, None] * normal(rng, _POINTS, like=samples)
    ordered = samples[0].sort().values
    first, lower, upper, last = (float(ordered[int(p * _POINTS)]) for p in (2e-4, 0.25, 0.75, 1 - 2e-4))
    # Silverman's width, at which the bias is below the noise that the band holds.
    width = 0.9 * _POINTS**-0.2 * (min(float(ordered.std()), (upper - lower) / 1.34) or float(ordered.std()))
    if not width > 1e-14 * abs(upper):
        raise ValueError("The output is constant, so it has no density.")
    grid = torch.linspace(first - 4 * width, last + 4 * width, 200, dtype=torch.float64) if y is None else y
    grid = as_vector(grid, "y", analysis.device)
    weights = torch.from_numpy(rng.exponential(size=samples.shape)).to(samples)
    weights[0] = 1
    values = _smooth(samples, weights / weights.sum(dim=1, keepdim=True), grid.reshape(-1), width)
    estimate = Estimate.from_draws(values[0], values[1:] if len(values) > 1 else None, level)
    tensor = analysis.outputs.tensor
    return Density(in_kind(grid.reshape(-1), tensor), estimate.in_kind(tensor, single=False))


def _smooth(samples: Tensor, weights: Tensor, grid: Tensor, width: float) -> Tensor:
    """``(draws, values)`` Gaussian kernel estimates, from bins that are much narrower than the kernel."""
    start, end = float(grid.min()) - 6 * width, float(grid.max()) + 6 * width
    count = int(min(max(8 * (end - start) / width, _BINS), 8 * _BINS))
    step = (end - start) / count
    places = ((samples - start) / step).round().clamp(0, count).long()
    masses = samples.new_zeros(len(samples), count + 1).scatter_add(1, places, weights)[:, 1:-1]
    centres, width = start + step * torch.arange(1, count).to(samples), max(width, step)
    return masses @ (-(((centres[:, None] - grid) / width) ** 2) / 2).exp() / (width * (2 * np.pi) ** 0.5)
