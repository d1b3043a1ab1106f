"""The moments of the outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from torchpce.core.arrays import safe_sqrt
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate, format_estimates, join_frames
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.higher_moments import shape_moments

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Moments:
    """The moments of each output. A complex output has a complex mean, and the variances of its parts add up."""

    mean: Estimate
    variance: Estimate
    std: Estimate
    source: Analysis | None = None
    level: float = 0.95

    @property
    def skewness(self) -> Estimate:
        """Computed at the first use. NaN for a constant output."""
        return self._shape[0]

    @property
    def kurtosis(self) -> Estimate:
        """The same. It is 3 for a normal law."""
        return self._shape[1]

    @cached_property
    def _shape(self) -> list[Estimate]:
        if self.source is None:
            raise AttributeError("Skewness and kurtosis have no closed form here. Use the model's moments().")
        shape = shape_moments(self.source)
        return [self.source.estimate(shape.map(lambda x, k=k: x[..., k, :]), self.level) for k in (0, 1)]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each statistic and output."""
        return join_frames({"mean": self.mean, "variance": self.variance, "std": self.std})

    def __repr__(self) -> str:
        variance = {"variance": self.variance} if self.mean.outputs is None else {}
        return format_estimates({"mean": self.mean, "std": self.std, **variance})


def moments(expansion: Expansion | Analysis, level: float = 0.95) -> Moments:
    """The moments of an expansion, differentiable in its coefficients."""
    analysis, level = Analysis.of(expansion), check_level(level)
    mean, variance, _, _ = analysis.decompose()
    first, second, std = (analysis.estimate(each, level) for each in (mean, variance, variance.map(safe_sqrt)))
    return Moments(first, second, std, analysis, level)
