"""Fractional moments, ``E|Y|^r``."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_vector
from torchpce.core.errors import NumericalWarning, check_choice, warn
from torchpce.core.linalg import least_squares
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.higher_moments import shape_of
from torchpce.statistics.quasi_monte_carlo import quasi_points

ROUTES = ("sampling", "holder")
POINTS = 2**18


class OutputSample:
    """Values of one output at quasi-random points, with the moments that are known exactly.

    Attributes:
        y: ``(n,)`` the values.
        mean, std: Exact.
        shape: Skewness and kurtosis: the exact ones if they are near the sample's, else the sample's.
    """

    def __init__(self, y: Tensor, mean: Tensor, std: Tensor, shape: Tensor | None = None) -> None:
        self.y, self.mean, self.std = y, mean, std
        scores = (y - mean) / std.clamp_min(1e-300)
        self._powers = scores[:, None] ** torch.arange(1, 5, device=y.device)
        sampled = self._powers[:, 2:].mean(dim=0)
        exact = shape is not None and float(shape[1].detach()) < 2 * float(sampled[1].detach())
        self.shape = shape if exact and shape is not None else sampled

    @classmethod
    def of(cls, expansion: Expansion, shaped: bool = True) -> "OutputSample":
        """For an expansion of one output, in its autograd graph. Unless ``shaped``, the shape is the sample's."""
        basis = expansion.basis
        shape = shape_of(basis, expansion.coefficients[:, None])[0][:, 0] if shaped else None
        count = min(POINTS, 2 ** int(math.log2(2**25 / len(basis.inputs))))
        return cls(expansion(quasi_points(basis, count)), expansion.mean(), expansion.std(), shape)

    def average(self, values: Tensor) -> Tensor:
        """The expectations of ``(n, k)`` functions of ``y``, with its first four powers as control variates."""
        exact = torch.cat([self.shape.new_tensor([0, 1]), self.shape])
        controls = self._powers.detach() - self._powers.detach().mean(dim=0)
        slopes = least_squares(controls, values.detach())
        return values.mean(dim=0) + (exact - self._powers.mean(dim=0)) @ slopes

    def integer_moments(self, mean: Tensor | float, std: Tensor | float) -> Tensor:
        """The first four raw moments of a variable of this shape with another mean and a signed deviation."""
        central = [1, 0, std**2, std**3 * self.shape[0], std**4 * self.shape[1]]
        raw = (sum(math.comb(s, k) * mean ** (s - k) * central[k] for k in range(s + 1)) for s in range(1, 5))
        return torch.stack([torch.as_tensor(value, dtype=self.y.dtype, device=self.y.device) for value in raw])


def holder_estimate(integer_moments: Tensor, orders: Tensor, signed: bool = False) -> Tensor:
    """``(E Y^s)^(r/s)`` for the nearest ``s`` from 1 to 4 (Novák, Valdebenito and Faes, eq. 16 and 17).

    If ``Y`` is ``signed``, only the even powers are absolute moments.
    """
    nearest = (2 * (orders / 2).round()).clamp(2, 4) if signed else orders.round().clamp(1, 4)
    return integer_moments.abs()[nearest.long() - 1] ** (orders / nearest)


def fractional_moments(expansion: Expansion | Analysis, orders: Any, method: str = "sampling") -> Any:
    """``E|Y|^r`` for each order and output, differentiable in the coefficients.

    Args:
        expansion: The expansion.
        orders: A number or a vector, of any sign.
        method: ``"sampling"``, or the paper's cruder estimate from Hölder's inequality, ``"holder"``.
    """
    analysis, method = Analysis.of(expansion), check_choice("method", method, ROUTES)
    given = as_vector(orders, "orders", analysis.device)
    names = analysis.outputs.names
    columns = [_moments(analysis.expansion(j), given.reshape(-1), method, name) for j, name in enumerate(names)]
    return analysis.outputs.result(torch.stack(columns, dim=-1).reshape(*given.shape, len(names)))


def _moments(expansion: Expansion, orders: Tensor, method: str, name: str) -> Tensor:
    if not expansion.variance() > 0:
        return expansion.mean().abs() ** orders
    sample = OutputSample.of(expansion)
    sizes, signed = sample.y.abs(), bool(sample.y.min() < 0 < sample.y.max())
    scale = sizes.detach().mean()
    if orders.min() < 0:
        _check_negative(sizes.detach(), -float(orders.min()), signed, name)
    if method == "holder":
        moments = holder_estimate(sample.integer_moments(sample.mean / scale, sample.std / scale), orders, signed)
    else:
        moments = sample.average((sizes[:, None] / scale) ** orders)
    return moments * scale**orders


def _check_negative(sizes: Tensor, power: float, signed: bool, name: str) -> None:
    """``E|Y|^-p`` exists if ``P(|Y| < t)`` falls faster than ``t^p``. Hill's estimator gives that exponent."""
    smallest = sizes.topk(256, largest=False).values
    exponent = 1.0 if signed else float(1 / (smallest[-1] / smallest).log().mean().nan_to_num(math.inf))
    if power >= exponent:
        raise ValueError(f"The moment of order {-power:g} does not exist: {name} comes too near 0.")
    if power > exponent / 2:
        warn(f"The moment of order {-power:g} is inaccurate: rare values of {name} near 0 decide it.", NumericalWarning)
