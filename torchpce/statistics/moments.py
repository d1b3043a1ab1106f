"""The moments of the outputs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic

from torchpce.core.arrays import Array_co, safe_sqrt
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate, format_estimates, join_frames
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis, Array
from torchpce.statistics.higher_moments import shape_moments

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Moments(Generic[Array_co]):
    """The moments of each output. A complex output has a complex mean, and the variances of its parts add up."""

    mean: Estimate[Array_co]
    variance: Estimate[Array_co]
    std: Estimate[Array_co]
    source: Analysis[Array_co] | None = None
    level: float = 0.95

    @property
    def skewness(self) -> Estimate[Array_co]:
        """Computed at the first use. NaN for a constant output."""
        return self._skewness_and_kurtosis[0]

    @property
    def kurtosis(self) -> Estimate[Array_co]:
        """The same. It is 3 for a normal distribution."""
        return self._skewness_and_kurtosis[1]

    @cached_property
    def _skewness_and_kurtosis(self) -> tuple[Estimate[Array_co], Estimate[Array_co]]:
        if self.source is None:
            raise AttributeError("Skewness and kurtosis have no closed form here. Use the model's moments().")
        shape = shape_moments(self.source)
        skewness = self.source.estimate(shape.rows(0), self.level, order=3)
        kurtosis = self.source.estimate(shape.rows(1), self.level, order=4)
        return skewness, kurtosis

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each statistic and output."""
        return join_frames({"mean": self.mean, "variance": self.variance, "std": self.std})

    def __repr__(self) -> str:
        shown = {"mean": self.mean, "std": self.std}
        if self.mean.outputs is None:
            shown["variance"] = self.variance
        return format_estimates(shown)


def moments(expansion: Expansion | Analysis[Array], level: float = 0.95) -> Moments[Array]:
    """The moments of an expansion, differentiable in its coefficients.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> moments = tp.statistics.moments(expansion)
        >>> print(f"{moments.mean.value:.2f}, {moments.std.value:.2f}")
        10.00, 5.00
    """
    analysis = Analysis.of(expansion)
    level = check_level(level)
    decomposition = analysis.decompose()
    return Moments(
        mean=analysis.estimate(decomposition.mean, level, order=1),
        variance=analysis.estimate(decomposition.variance, level, order=2, missing=math.inf),
        std=analysis.estimate(decomposition.variance.map(safe_sqrt), level, order=2, missing=math.inf),
        source=analysis,
        level=level,
    )
