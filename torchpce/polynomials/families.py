"""Orthonormal polynomials by their three-term recurrence.

Every family satisfies ``b[k+1] ψ[k+1](x) = (x - a[k]) ψ[k](x) - b[k] ψ[k-1](x)`` with ``ψ[0] = 1``,
and is orthonormal under a probability law, so ``a[0]`` and ``b[1]`` are that law's mean and deviation.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.errors import check_count, check_number

#: The ``max_degree`` of a family that has every degree.
UNLIMITED = 2**31


class Family(ABC):
    """Polynomials that are orthonormal under one law."""

    @property
    def max_degree(self) -> int:
        """The highest degree that exists and can be evaluated accurately."""
        return UNLIMITED

    @property
    def spread(self) -> float:
        """The law's standard deviation, or 1 if it has a single value."""
        return float(self.recurrence(1)[1][0]) if self.max_degree else 1.0

    @abstractmethod
    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """``a[k]`` and ``b[k + 1]`` for the degrees ``k = 0, 1, ...``, given as float64."""

    def recurrence(self, degree: int) -> tuple[Tensor, Tensor]:
        """``a[0..degree]`` and ``b[1..degree]``: the diagonal and off-diagonal of the Jacobi matrix."""
        if check_count("degree", degree, 0) > self.max_degree:
            raise ValueError(f"{self} has polynomials up to degree {self.max_degree}; got degree {degree}.")
        a, b = self._coefficients(torch.arange(degree + 1, dtype=torch.float64))
        return a, b[:degree]

    def __call__(self, x: Tensor, degree: int) -> Tensor:
        """``(..., degree + 1)`` values of ``ψ[0..degree]`` at ``x``."""
        x = x if x.is_floating_point() else x.double()
        a, b = self.recurrence(degree)
        return evaluate_recurrence(x, a.to(x), b.to(x)).movedim(0, -1)


def evaluate_recurrence(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """``(degree + 1, *x.shape)`` values of the polynomials.

    Args:
        x: Points of any shape.
        a: ``(degree + 1, ...)`` diagonal, where each ``a[k]`` broadcasts against ``x``.
        b: ``(degree, ...)`` off-diagonal. A zero ends the family: higher degrees evaluate to zero.
    """
    inverse = torch.where(b > 0, b.reciprocal(), 0.0)
    values = [torch.ones_like(x)]
    for k in range(len(b)):
        step = (x - a[k]) * values[k]
        if k:
            step = torch.addcmul(step, b[k - 1], values[k - 1], value=-1)
        values.append(step * inverse[k])
    return torch.stack(values)


def differentiate_recurrence(x: Tensor, a: Tensor, b: Tensor, values: Tensor) -> Tensor:
    """The derivatives of the ``values`` that ``evaluate_recurrence`` gave for the same arguments."""
    inverse = torch.where(b > 0, b.reciprocal(), 0.0)
    slopes = [torch.zeros_like(x)]
    for k in range(len(b)):
        step = torch.addcmul(values[k], x - a[k], slopes[k])
        slopes.append((step - b[k - 1] * slopes[k - 1] if k else step) * inverse[k])
    return torch.stack(slopes)


def stack_recurrences(families: Sequence[Family], degree: int) -> tuple[Tensor, Tensor]:
    """``(degree + 1, d)`` and ``(degree, d)`` coefficients, padded with zeros where a family ends."""
    a = torch.zeros(degree + 1, len(families), dtype=torch.float64)
    b = torch.zeros(degree, len(families), dtype=torch.float64)
    for i, family in enumerate(families):
        top = min(degree, family.max_degree)
        a[: top + 1, i], b[:top, i] = family.recurrence(top)
    return a, b


@dataclass(frozen=True)
class Hermite(Family):
    """Orthonormal under the standard normal law."""

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(k), (k + 1).sqrt()


@dataclass(frozen=True)
class Legendre(Family):
    """Orthonormal under the uniform law on [-1, 1]."""

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(k), (k + 1) / (4 * (k + 1) ** 2 - 1).sqrt()


@dataclass(frozen=True)
class Laguerre(Family):
    """Orthonormal under the density proportional to ``x^alpha exp(-x)``; leading coefficients positive."""

    alpha: float = 0.0

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=-1)

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * k + self.alpha + 1, ((k + 1) * (k + 1 + self.alpha)).sqrt()


@dataclass(frozen=True)
class Jacobi(Family):
    """Orthonormal under the density proportional to ``(1 - x)^alpha (1 + x)^beta`` on [-1, 1]."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=-1)
        check_number("beta", self.beta, above=-1)

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        p, q = self.alpha, self.beta
        s = 2 * k + p + q
        # At k = 0 both ratios are 1, and 0/0 for some parameters.
        first = torch.where(k == 0, 1.0, (p + q) / s)
        second = torch.where(k == 0, 1.0, (k + p + q + 1) / (s + 1))
        squared = 4 * (k + 1) * (k + p + 1) * (k + q + 1) * second / ((s + 2) ** 2 * (s + 3))
        return (q - p) * first / (s + 2), squared.sqrt()
