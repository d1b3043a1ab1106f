"""The Gram-Charlier series: a density from the first four moments."""

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor
from torchpce.core.errors import check_number
from torchpce.polynomials import Hermite
from torchpce.statistics.output_distributions import OutputDistribution, interpolate


class GramCharlier(OutputDistribution):
    """The normal density, corrected for skewness and kurtosis. Where that is negative, it is cut to 0 and rescaled."""

    def __init__(
        self, mean: Tensor | float, std: Tensor | float, skewness: Tensor | float, kurtosis: Tensor | float
    ) -> None:
        centre = as_tensor(mean, "mean")
        super().__init__(centre.device)
        scores = torch.linspace(-12, 12, 48_001, dtype=torch.float64, device=self.device)
        hermite = Hermite()(scores, 4)
        correction = 1 + skewness / 6**0.5 * hermite[:, 3] + (kurtosis - 3) / 24**0.5 * hermite[:, 4]
        density = (-scores.square() / 2).exp() * correction.clamp_min(0)
        self._y = centre + check_number("std", std, above=0) * scores
        masses = torch.nn.functional.pad(torch.cumulative_trapezoid(density, self._y), (1, 0))
        self._density = density / masses[-1]
        self._levels = masses / masses[-1]

    @property
    def mean(self) -> Tensor:
        return torch.trapezoid(self._density * self._y, self._y)

    @property
    def variance(self) -> Tensor:
        return torch.trapezoid(self._density * (self._y - self.mean).square(), self._y)

    def _pdf(self, y: Tensor) -> Tensor:
        inside = (y >= self._y[0]) & (y <= self._y[-1])
        return torch.where(inside, interpolate(y, self._y, self._density), 0.0)

    def _cdf(self, y: Tensor) -> Tensor:
        return interpolate(y, self._y, self._levels)

    def _icdf(self, p: Tensor) -> Tensor:
        return interpolate(p, self._levels, self._y)
