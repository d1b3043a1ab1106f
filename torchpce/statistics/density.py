"""An output's density, with a credible band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import Array_co, as_vector, to_numpy
from torchpce.core.errors import check_level
from torchpce.core.estimate import FIELDS, Estimate
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis, Array
from torchpce.statistics.output_draws import OutputDraws, output_draws
from torchpce.statistics.sampled_output import even_quantiles

if TYPE_CHECKING:
    import pandas

_FEWEST_BINS = 2048
_MOST_BINS = 8 * _FEWEST_BINS


@dataclass(frozen=True, repr=False)
class Density(Generic[Array_co]):
    """The density ``pdf``, an ``Estimate``, at the output's values ``y``."""

    y: Array_co
    pdf: Estimate[Array_co]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each value."""
        import pandas

        arrays = {field: getattr(self.pdf, field) for field in FIELDS}
        columns = {field: to_numpy(array) for field, array in arrays.items() if array is not None}
        return pandas.DataFrame(columns, index=pandas.Index(to_numpy(self.y), name="y"))

    def __repr__(self) -> str:
        return repr(self.to_frame())


@torch.no_grad()
def density(
    expansion: Expansion | Analysis[Array],
    y: ArrayLike | None = None,
    level: float = 0.95,
    *,
    output: str | int | None = None,
) -> Density[Array]:
    """A kernel estimate from quasi-random points. The band is pointwise, over the densities of posterior draws.

    Each draw also reweights the points at random, so the band covers the error of sampling as well.

    Args:
        expansion: The expansion.
        y: The values at which to give it; by default 200 that span the output.
        level: The probability that the band holds at one value.
        output: Which output, if there are several.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.density(expansion, [10.0]).pdf.value[0]:.2f}")
        0.08
    """
    analysis = Analysis.of(expansion)
    level = check_level(level)
    return density_from(output_draws(analysis, output), y, level)


@torch.no_grad()
def density_from(draws: OutputDraws[Array], y: ArrayLike | None, level: float) -> Density[Array]:
    """``density``, from samples that other statistics may share."""
    samples = draws.samples
    ordered = even_quantiles(samples[0], draws.weights[0], samples.shape[1])
    bandwidth = _silverman_bandwidth(ordered)
    if y is None:
        start = _sample_quantile(ordered, 2e-4) - 4 * bandwidth
        end = _sample_quantile(ordered, 1 - 2e-4) + 4 * bandwidth
        y = torch.linspace(start, end, 200, dtype=torch.float64, device="cpu")
    grid = as_vector(y, "y", samples.device).reshape(-1)

    densities = _kernel_densities(samples, draws.weights, grid, bandwidth)
    floor, ceiling = draws.bounds
    densities = densities * ((grid >= floor) & (grid <= ceiling))
    estimate = Estimate.from_draws(densities[0], densities[1:] if len(densities) > 1 else None, level)
    return Density(draws.outputs.in_kind(grid), estimate.map(draws.outputs.in_kind))


def _sample_quantile(ordered: Tensor, probability: float) -> float:
    return float(ordered[int(probability * len(ordered))])


def _silverman_bandwidth(ordered: Tensor) -> float:
    """Silverman's width for sorted samples, at which the bias is below the noise that the band holds."""
    std = float(ordered.std())
    lower_quartile = _sample_quantile(ordered, 0.25)
    upper_quartile = _sample_quantile(ordered, 0.75)
    spread = min(std, (upper_quartile - lower_quartile) / 1.34)
    if spread == 0:  # Half of the samples share one value.
        spread = std
    bandwidth = 0.9 * len(ordered) ** -0.2 * spread
    if not bandwidth > 1e-14 * abs(upper_quartile):
        raise ValueError("The output is constant, so it has no density.")
    return bandwidth


def _kernel_densities(samples: Tensor, weights: Tensor, grid: Tensor, bandwidth: float) -> Tensor:
    """``(rows, values)`` Gaussian kernel estimates of ``(rows, n)`` samples, from bins far narrower than the kernel."""
    start = float(grid.min()) - 6 * bandwidth
    end = float(grid.max()) + 6 * bandwidth
    bins = int(min(max(8 * (end - start) / bandwidth, _FEWEST_BINS), _MOST_BINS))
    step = (end - start) / bins
    places = ((samples - start) / step).round().clamp(0, bins).long()
    masses = samples.new_zeros(len(samples), bins + 1).scatter_add(1, places, weights)
    masses = masses[:, 1:-1]  # The end bins hold everything beyond the grid.
    centres = start + step * torch.arange(1, bins, device="cpu").to(samples)

    bandwidth = max(bandwidth, step)
    distances = (centres[:, None] - grid) / bandwidth
    kernel = (-(distances**2) / 2).exp()
    return masses @ kernel / (bandwidth * (2 * np.pi) ** 0.5)
