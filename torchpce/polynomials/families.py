"""Orthonormal polynomials by their three-term recurrence.

Every family satisfies ``b[k+1] ψ[k+1](x) = (x - a[k]) ψ[k](x) - b[k] ψ[k-1](x)`` with ``ψ[0] = 1``,
and is orthonormal under a probability law, so ``a[0]`` and ``b[1]`` are that law's mean and deviation.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.arrays import is_transformed
from torchpce.core.errors import check_count, check_number

#: The ``max_degree`` of a family that has every degree.
UNLIMITED = 2**31
# Up to this many numbers in their triangular systems, points count as few.
_FEW = 2**16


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
    degree, shape = len(b), (len(b), *[1] * (x.ndim + 1 - b.ndim), *b.shape[1:])
    inverse = torch.where(b > 0, b.reciprocal(), 0.0).view(shape)
    shifts, falls = -a[:-1].view(shape) * inverse, -b[:-1].view(max(degree - 1, 0), *shape[1:]) * inverse[1:]
    eager = not torch.compiler.is_compiling()
    if eager and degree > 6 and x.numel() * degree**2 <= _FEW:
        return _by_substitution(torch.addcmul(shifts, x, inverse), falls)
    # Writing in place saves two of five passes, where no derivative needs the steps.
    in_place = eager and not (is_transformed(x) or (x.requires_grad and torch.is_grad_enabled()))
    table = x.new_empty(degree + 1, *x.shape) if in_place else None
    values = [torch.ones_like(x) if table is None else table[0].fill_(1)]
    for k in range(degree):
        out = None if table is None else table[k + 1]
        step = torch.addcmul(shifts[k], x, inverse[k], out=out)
        values.append(
            torch.addcmul(torch.mul(step, values[k], out=out), falls[k - 1], values[k - 1], out=out) if k else step
        )
    return torch.stack(values) if table is None else table


def _by_substitution(rises: Tensor, falls: Tensor) -> Tensor:
    """The recurrence is a banded triangular system. On a few points, one call beats a loop over the degrees."""
    system = -(rises.movedim(0, -1).diag_embed(-1) + falls.movedim(0, -1).diag_embed(-2))
    first = torch.eye(len(rises) + 1, 1, dtype=rises.dtype, device=rises.device)
    return torch.linalg.solve_triangular(system, first, upper=False, unitriangular=True)[..., 0].movedim(-1, 0)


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
    columns: dict[int | Family, tuple[Family, list[int]]] = {}
    for i, family in enumerate(families):  # A user's own family need not be hashable.
        columns.setdefault(family if isinstance(family, Hashable) else i, (family, []))[1].append(i)
    for family, places in columns.values():
        top = min(degree, family.max_degree)
        a[: top + 1, places], b[:top, places] = (values[:, None] for values in family.recurrence(top))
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
