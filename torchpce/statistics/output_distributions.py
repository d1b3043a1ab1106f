"""The law of one output, as a torch distribution that also takes NumPy."""

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchpce.core.arrays import as_tensor, check_probabilities, in_kind
from torchpce.core.errors import check_number
from torchpce.polynomials import Hermite


class OutputLaw(Distribution):
    """``pdf``, ``log_prob``, ``cdf`` and ``icdf`` give tensors for tensors, and NumPy for anything else.

    A subclass defines ``_pdf``, ``_cdf`` and ``_icdf`` on float64 vectors, and ``mean`` and ``variance``.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(self, device: torch.device) -> None:
        self.device = device
        super().__init__(validate_args=False)

    def _pdf(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _cdf(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _icdf(self, p: Tensor) -> Tensor:
        raise NotImplementedError

    def pdf(self, value: Any) -> Any:
        """The density."""
        return self._call(self._pdf, value)

    def log_prob(self, value: Any) -> Any:
        return self._call(lambda y: self._pdf(y).log(), value)

    def cdf(self, value: Any) -> Any:
        return self._call(self._cdf, value)

    def icdf(self, value: Any) -> Any:
        check_probabilities(as_tensor(value, "The probability"))
        return self._call(self._icdf, value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.icdf(torch.rand(sample_shape, dtype=torch.float64).clamp_min(1e-16).to(self.device))

    def _call(self, function: Any, value: Any) -> Any:
        values = as_tensor(value, "The argument", self.device)
        if values.isnan().any():
            raise ValueError("The argument holds NaN.")
        return in_kind(function(values.reshape(-1)).reshape(values.shape), isinstance(value, Tensor))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={float(self.mean):.6g}, std={float(self.stddev):.6g})"


class SampledLaw(OutputLaw):
    """The law of many samples. Its distribution function joins them by straight lines, and it ends where they do."""

    def __init__(self, samples: Tensor) -> None:
        super().__init__(samples.device)
        self.samples = samples.detach().flatten().sort().values
        self._levels = torch.linspace(0, 1, len(self.samples), dtype=torch.float64).to(self.device)

    @property
    def mean(self) -> Tensor:
        return self.samples.mean()

    @property
    def variance(self) -> Tensor:
        return self.samples.var()

    def distance(self, law: OutputLaw) -> float:
        """The largest gap between the two distribution functions, over 500 quantiles."""
        levels = (torch.arange(500).to(self.samples) + 0.5) / 500
        return float((law.cdf(self._icdf(levels)) - levels).abs().max().nan_to_num(1.0))

    def _cdf(self, y: Tensor) -> Tensor:
        return interpolate(y, self.samples, self._levels)

    def _icdf(self, p: Tensor) -> Tensor:
        return interpolate(p, self._levels, self.samples)

    def _pdf(self, y: Tensor) -> Tensor:
        return interpolate(y, *self._slopes) * ((y >= self.samples[0]) & (y <= self.samples[-1]))

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor]:
        """A histogram whose bins are even in normal scores: it adapts to any tail, and spills over no bound."""
        reach = math.sqrt(2 * math.log(max(len(self.samples) / 100, 2)))
        levels = torch.special.ndtr(torch.linspace(-reach, reach, 121, dtype=torch.float64)).to(self.device)
        edges = torch.cat([self.samples[:1], self._icdf(levels), self.samples[-1:]]).unique()
        if len(edges) < 3:
            raise ValueError("The output takes only one or two values, so it has no density.")
        masses = torch.nn.functional.pad(self._cdf(edges[1:]), (1, 0)).diff()
        return (edges[1:] + edges[:-1]) / 2, masses / edges.diff()


class GramCharlier(OutputLaw):
    """The normal density, corrected for skewness and kurtosis. Where that is negative, it is cut to 0 and rescaled."""

    def __init__(self, mean: Any, std: Any, skewness: Any, kurtosis: Any) -> None:
        centre = as_tensor(mean, "mean")
        super().__init__(centre.device)
        z = torch.linspace(-12, 12, 48_001, dtype=torch.float64).to(self.device)
        polynomials = Hermite()(z, 4)
        factor = 1 + skewness / 6**0.5 * polynomials[:, 3] + (kurtosis - 3) / 24**0.5 * polynomials[:, 4]
        self._y, density = centre + check_number("std", std, above=0) * z, (-z.square() / 2).exp() * factor.clamp_min(0)
        masses = torch.nn.functional.pad(torch.cumulative_trapezoid(density, self._y), (1, 0))
        self._density, self._levels = density / masses[-1], masses / masses[-1]

    @property
    def mean(self) -> Tensor:
        return torch.trapezoid(self._density * self._y, self._y)

    @property
    def variance(self) -> Tensor:
        return torch.trapezoid(self._density * (self._y - self.mean).square(), self._y)

    def _pdf(self, y: Tensor) -> Tensor:
        return interpolate(y, self._y, self._density) * ((y >= self._y[0]) & (y <= self._y[-1]))

    def _cdf(self, y: Tensor) -> Tensor:
        return interpolate(y, self._y, self._levels)

    def _icdf(self, p: Tensor) -> Tensor:
        return interpolate(p, self._levels, self._y)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Straight lines between ``values`` at rising ``knots``, level beyond the ends."""
    right = torch.searchsorted(knots.contiguous(), x.contiguous(), right=True).clamp(1, len(knots) - 1)
    share = ((x - knots[right - 1]) / (knots[right] - knots[right - 1])).nan_to_num(1.0).clamp(0, 1)
    return torch.lerp(values[right - 1], values[right], share)
