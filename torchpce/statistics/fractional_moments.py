"""Fractional moments, ``E|Y|^r``."""

import math
from collections.abc import Iterator

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import as_vector
from torchpce.core.errors import NumericalWarning, check_choice, warn
from torchpce.core.linalg import least_squares
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis, Array
from torchpce.statistics.higher_moments import shape_of
from torchpce.statistics.sampled_output import SampledOutput, even_quantiles

MOMENT_METHODS = ("sampling", "holder")
_MOST_POINTS = 2**18
_COSTLY_POINTS = 2**14


class OutputSample:
    """Values of one output at quasi-random points, with the moments that are known exactly.

    Attributes:
        y: ``(n,)`` the values.
        mean, std: Exact for a polynomial.
        shape: ``(2,)`` skewness and kurtosis: the exact ones if they are near the sample's, else the sample's.
    """

    def __init__(self, y: Tensor, mean: Tensor, std: Tensor, shape: Tensor | None = None) -> None:
        self.y = y
        self.mean = mean
        self.std = std
        scores = (y - mean) / std.clamp_min(1e-300)
        self._powers = scores[:, None] ** torch.arange(1, 5, device=y.device)
        self.shape = self._powers[:, 2:].mean(dim=0)
        if shape is not None:
            exact_kurtosis = float(shape[1].detach())
            sampled_kurtosis = float(self.shape[1].detach())
            if exact_kurtosis < 2 * sampled_kurtosis:
                self.shape = shape

    @classmethod
    def of_each(cls, output: SampledOutput, exact_shape: bool = True) -> Iterator["OutputSample"]:
        """Yield a sample of each output, in its autograd graph. Without ``exact_shape``, the shape is the sample's."""
        widest = max(len(output.inputs), output.count, 1 if output.is_polynomial else output.work / 8)
        count = _COSTLY_POINTS if output.is_costly else min(_MOST_POINTS, 2 ** int(math.log2(2**25 / widest)))
        points = output.points(count, stratified=output.is_costly)
        values = output.mean(points.x).reshape(count, -1)
        for j in range(output.count):
            y = values[:, j]
            if output.is_polynomial:
                whole = output.polynomial
                coefficients = whole.coefficients.reshape(-1, output.count)[:, j]
                own = Expansion(whole.basis, coefficients).requires_grad_(y.requires_grad)
                shape = shape_of(own.basis, own.coefficients[:, None]).value[:, 0] if exact_shape else None
                yield cls(y, own.mean(), own.std(), shape)
            else:
                even = even_quantiles(y, points.weights, _MOST_POINTS) if output.is_costly else y
                yield cls(even, even.mean(), even.std(correction=0))

    @property
    def skewness(self) -> Tensor:
        return self.shape[0]

    @property
    def kurtosis(self) -> Tensor:
        return self.shape[1]

    def average(self, values: Tensor) -> Tensor:
        """The expectations of ``(n, k)`` functions of ``y``, with its first four powers as control variates."""
        exact_powers = torch.cat([self.shape.new_tensor([0, 1]), self.shape])
        controls = self._powers.detach() - self._powers.detach().mean(dim=0)
        slopes = least_squares(controls, values.detach())
        return values.mean(dim=0) + (exact_powers - self._powers.mean(dim=0)) @ slopes

    def integer_moments(self, mean: Tensor | float, std: Tensor | float) -> Tensor:
        """The first four raw moments of a variable of this shape with another mean and a signed standard deviation."""
        central = [1, 0, std**2, std**3 * self.skewness, std**4 * self.kurtosis]
        raw = []
        for order in range(1, 5):
            moment = sum(math.comb(order, k) * mean ** (order - k) * central[k] for k in range(order + 1))
            raw.append(torch.as_tensor(moment, dtype=self.y.dtype, device=self.y.device))
        return torch.stack(raw)


def is_within_holder(orders: Tensor) -> Tensor:
    """Which orders lie between two of the exact moments."""
    return (orders >= 1) & (orders <= 4)


def holder_estimate(integer_moments: Tensor, orders: Tensor, signed: bool = False) -> Tensor:
    """``(E Y^s)^(r/s)`` for the nearest ``s`` from 1 to 4 (Novák, Valdebenito and Faes, eq. 16 and 17).

    If ``Y`` is ``signed``, only the even powers are absolute moments.
    """
    nearest = (2 * (orders / 2).round()).clamp(2, 4) if signed else orders.round().clamp(1, 4)
    return integer_moments.abs()[nearest.long() - 1] ** (orders / nearest)


def fractional_moments(expansion: Expansion | Analysis[Array], orders: ArrayLike, method: str = "sampling") -> Array:
    """``E|Y|^r`` for each order and output, differentiable in the coefficients.

    Args:
        expansion: The expansion.
        orders: A number or a vector, of any sign.
        method: ``"sampling"``, or the paper's cruder estimate from Hölder's inequality, ``"holder"``. That
            holds from order 1 to 4; other orders are sampled, with a warning.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.fractional_moments(expansion, 2):.1f}")  # The squared mean plus the variance.
        125.0
    """
    analysis = Analysis.of(expansion)
    method = check_choice("method", method, MOMENT_METHODS)
    given = as_vector(orders, "orders", analysis.device)
    if method == "holder" and not is_within_holder(given).all():
        warn("Hölder's estimate holds only for orders from 1 to 4, so the others were sampled.", NumericalWarning)
    outputs = analysis.outputs
    columns = {}
    for members, sampled in analysis.sampled_groups([outputs.index(place) for place in range(len(outputs.names))]):
        for place, sample in zip(members, OutputSample.of_each(sampled), strict=True):
            columns[place] = _moments_of_output(sample, given.reshape(-1), method, outputs.names[place])
    moments = torch.stack([columns[place] for place in sorted(columns)], dim=-1).reshape(*given.shape, len(columns))
    return analysis.outputs.result(moments)


def _moments_of_output(sample: OutputSample, orders: Tensor, method: str, name: str) -> Tensor:
    """``E|Y|^r`` for ``(k,)`` orders."""
    if not sample.std > 0:
        return sample.mean.abs() ** orders
    sizes = sample.y.abs()
    signed = bool(sample.y.min() < 0 < sample.y.max())
    if orders.min() < 0:
        _check_negative_order(sizes.detach(), float(orders.min()), signed, name)

    scale = sizes.detach().mean()
    scaled_moments = sample.average((sizes[:, None] / scale) ** orders)
    if method == "holder":
        integer_moments = sample.integer_moments(sample.mean / scale, sample.std / scale)
        estimates = holder_estimate(integer_moments, orders, signed)
        scaled_moments = torch.where(is_within_holder(orders), estimates, scaled_moments)
    return scaled_moments * scale**orders


def _check_negative_order(sizes: Tensor, order: float, signed: bool, name: str) -> None:
    """``E|Y|^-p`` exists if ``P(|Y| < t)`` falls faster than ``t^p``. Hill's estimator gives that exponent."""
    if signed:
        exponent = 1.0
    else:
        smallest = sizes.topk(256, largest=False).values
        mean_log_ratio = (smallest[-1] / smallest).log().mean()
        exponent = float(1 / mean_log_ratio.nan_to_num(math.inf))
    if -order >= exponent:
        raise ValueError(f"The moment of order {order:g} does not exist: {name} comes too near 0.")
    if -order > exponent / 2:
        warn(f"The moment of order {order:g} is inaccurate: rare values of {name} near 0 decide it.", NumericalWarning)
