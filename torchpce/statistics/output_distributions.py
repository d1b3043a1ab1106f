"""The distribution of one output, as a torch distribution that also takes NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, overload

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchpce.core.arrays import FloatArray, Result, as_tensor, check_probabilities, in_kind
from torchpce.core.modes import cached_property


class OutputDistribution(Distribution):
    """``pdf``, ``log_prob``, ``cdf`` and ``icdf`` give tensors for tensors, and NumPy for anything else.

    A subclass defines ``_pdf``, ``_cdf`` and ``_icdf`` on float64 vectors, and ``mean`` and ``variance``.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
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

    @overload
    def pdf(self, value: Tensor) -> Tensor: ...
    @overload
    def pdf(self, value: ArrayLike) -> FloatArray: ...
    def pdf(self, value: ArrayLike) -> Result:
        """The density."""
        return self._elementwise(self._pdf, value)

    @overload
    def log_prob(self, value: Tensor) -> Tensor: ...
    @overload
    def log_prob(self, value: ArrayLike) -> FloatArray: ...
    def log_prob(self, value: ArrayLike) -> Result:
        """The logarithm of the density."""
        return self._elementwise(lambda y: self._pdf(y).log(), value)

    @overload
    def cdf(self, value: Tensor) -> Tensor: ...
    @overload
    def cdf(self, value: ArrayLike) -> FloatArray: ...
    def cdf(self, value: ArrayLike) -> Result:
        """The probability of an output up to ``value``."""
        return self._elementwise(self._cdf, value)

    @overload
    def icdf(self, value: Tensor) -> Tensor: ...
    @overload
    def icdf(self, value: ArrayLike) -> FloatArray: ...
    def icdf(self, value: ArrayLike) -> Result:
        """The quantile at the probability ``value``."""
        check_probabilities(as_tensor(value, "The probability"))
        return self._elementwise(self._icdf, value)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniform = torch.rand(sample_shape, dtype=torch.float64).clamp_min(1e-16)
        with torch.no_grad():
            return self.icdf(uniform.to(self.device))

    def _elementwise(self, function: Callable[[Tensor], Tensor], value: ArrayLike) -> Result:
        """A function of float64 vectors at a user's values, in their shape and kind."""
        values = as_tensor(value, "The argument", self.device)
        if values.isnan().any():
            raise ValueError("The argument holds NaN.")
        results = function(values.reshape(-1)).reshape(values.shape)
        return in_kind(results, isinstance(value, Tensor))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={float(self.mean):.6g}, std={float(self.stddev):.6g})"


class SampledDistribution(OutputDistribution):
    """The distribution of many samples. Its ``cdf`` joins them by straight lines, and it ends where they do."""

    def __init__(self, samples: Tensor) -> None:
        super().__init__(samples.device)
        self.samples = samples.detach().flatten().sort().values
        self._levels = torch.linspace(0, 1, len(self.samples), dtype=torch.float64, device=self.device)

    @property
    def mean(self) -> Tensor:
        return self.samples.mean()

    @property
    def variance(self) -> Tensor:
        return self.samples.var()

    def distance(self, law: OutputDistribution) -> float:
        """The largest gap between the two distribution functions, over 500 quantiles."""
        levels = (torch.arange(500, device="cpu").to(self.samples) + 0.5) / 500
        gaps = (law.cdf(self._icdf(levels)) - levels).abs()
        return float(gaps.max().nan_to_num(1.0))

    def _cdf(self, y: Tensor) -> Tensor:
        return interpolate(y, self.samples, self._levels)

    def _icdf(self, p: Tensor) -> Tensor:
        return interpolate(p, self._levels, self.samples)

    def _pdf(self, y: Tensor) -> Tensor:
        centres, heights = self._histogram
        inside = (y >= self.samples[0]) & (y <= self.samples[-1])
        return torch.where(inside, interpolate(y, centres, heights), 0.0)

    @cached_property
    def _histogram(self) -> tuple[Tensor, Tensor]:
        """Centres and heights of bins that are even in normal scores. They suit any tail, and spill over no bound."""
        reach = math.sqrt(2 * math.log(max(len(self.samples) / 100, 2)))
        levels = torch.special.ndtr(torch.linspace(-reach, reach, 121, dtype=torch.float64, device="cpu")).to(
            self.device
        )
        edges = torch.cat([self.samples[:1], self._icdf(levels), self.samples[-1:]]).unique()
        if len(edges) < 3:
            raise ValueError("The output takes only one or two values, so it has no density.")
        masses = torch.nn.functional.pad(self._cdf(edges[1:]), (1, 0)).diff()
        centres = (edges[1:] + edges[:-1]) / 2
        return centres, masses / edges.diff()


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Straight lines between ``values`` at rising ``knots``, level beyond the ends. All may have axes in front."""
    right = torch.searchsorted(knots.contiguous(), x.contiguous(), right=True).clamp(1, knots.shape[-1] - 1)
    left = right - 1
    share = (x - knots.gather(-1, left)) / (knots.gather(-1, right) - knots.gather(-1, left))
    return torch.lerp(values.gather(-1, left), values.gather(-1, right), share.nan_to_num(1.0).clamp(0, 1))
