"""Orthonormal polynomials by their three-term recurrence.

Every family satisfies ``b[k+1] ψ[k+1](x) = (x - a[k]) ψ[k](x) - b[k] ψ[k-1](x)`` with ``ψ[0] = 1``,
and is orthonormal under a distribution whose mean is ``a[0]`` and whose standard deviation is ``b[1]``.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.arrays import is_differentiated
from torchpce.core.errors import check_count, check_number

#: The ``max_degree`` of a family that has every degree.
UNLIMITED = 2**31
# Up to this many numbers in their triangular systems, points count as few.
_FEW = 2**16


class Family(ABC):
    """Polynomials that are orthonormal under one distribution."""

    @property
    def max_degree(self) -> int:
        """The highest degree that exists and can be evaluated accurately."""
        return UNLIMITED

    @property
    def spread(self) -> float:
        """The distribution's standard deviation, or 1 if it has a single value."""
        if self.max_degree == 0:
            return 1.0
        _, b = self.recurrence(1)
        return float(b[0])

    @abstractmethod
    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """``a[k]`` and ``b[k + 1]`` for the degrees ``k = 0, 1, ...``, given as float64."""

    def recurrence(self, degree: int) -> tuple[Tensor, Tensor]:
        """``a[0..degree]`` and ``b[1..degree]``: the diagonal and off-diagonal of the Jacobi matrix."""
        if check_count("degree", degree, 0) > self.max_degree:
            raise ValueError(f"{self} has polynomials up to degree {self.max_degree}; got degree {degree}.")
        a, b = self._coefficients(torch.arange(degree + 1, dtype=torch.float64, device="cpu"))
        return a, b[:degree]

    def __call__(self, x: Tensor, degree: int) -> Tensor:
        """``(..., degree + 1)`` values of ``ψ[0..degree]`` at ``x``."""
        if not x.is_floating_point():
            x = x.double()
        a, b = self.recurrence(degree)
        return evaluate_recurrence(x, a.to(x), b.to(x)).movedim(0, -1)


def evaluate_recurrence(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """``(degree + 1, *x.shape)`` values of the polynomials.

    Args:
        x: Points of any shape.
        a: ``(degree + 1, ...)`` diagonal, where each ``a[k]`` broadcasts against ``x``.
        b: ``(degree, ...)`` off-diagonal. A zero ends the family: higher degrees evaluate to zero.
    """
    degree = len(b)
    padding = (1,) * (x.ndim + 1 - b.ndim)
    shape = (*padding, *b.shape[1:])
    # Divided by b[k+1], the recurrence is ψ[k+1] = (shifts[k] + slopes[k] x) ψ[k] + falls[k-1] ψ[k-1].
    slopes = _inverse_or_zero(b).view(degree, *shape)
    shifts = -a[:-1].view(degree, *shape) * slopes
    falls = -b[:-1].view(max(degree - 1, 0), *shape) * slopes[1:]

    is_eager = not torch.compiler.is_compiling()
    if is_eager and degree > 6 and x.numel() * degree**2 <= _FEW:
        return _values_by_substitution(torch.addcmul(shifts, x, slopes), falls)

    # Writing in place saves two of five passes, where no derivative needs the steps.
    if is_eager and not is_differentiated(x):
        table = x.new_empty(degree + 1, *x.shape)
        values = [table[0].fill_(1)]
    else:
        table = None
        values = [torch.ones_like(x)]
    for k in range(degree):
        out = None if table is None else table[k + 1]
        value = torch.addcmul(shifts[k], x, slopes[k], out=out)
        if k > 0:
            value = torch.mul(value, values[k], out=out)
            value = torch.addcmul(value, falls[k - 1], values[k - 1], out=out)
        values.append(value)
    return torch.stack(values) if table is None else table


def differentiate_recurrence(x: Tensor, a: Tensor, b: Tensor, values: Tensor) -> Tensor:
    """``(degree + 1, *x.shape)`` derivatives of the ``values`` that ``evaluate_recurrence(x, a, b)`` gave."""
    inverse = _inverse_or_zero(b)
    derivatives = [torch.zeros_like(x)]
    for k in range(len(b)):
        step = torch.addcmul(values[k], x - a[k], derivatives[k])
        if k > 0:
            step = step - b[k - 1] * derivatives[k - 1]
        derivatives.append(step * inverse[k])
    return torch.stack(derivatives)


def stack_recurrences(families: Sequence[Family], degree: int) -> tuple[Tensor, Tensor]:
    """``(degree + 1, d)`` and ``(degree, d)`` coefficients, padded with zeros where a family ends."""
    columns_of: dict[Family | int, list[int]] = {}
    for i, family in enumerate(families):
        key = family if isinstance(family, Hashable) else i  # A user's own family need not be hashable.
        columns_of.setdefault(key, []).append(i)

    a = torch.zeros(degree + 1, len(families), dtype=torch.float64, device="cpu")
    b = torch.zeros(degree, len(families), dtype=torch.float64, device="cpu")
    for columns in columns_of.values():
        family = families[columns[0]]
        top = min(degree, family.max_degree)
        diagonal, off_diagonal = family.recurrence(top)
        a[: top + 1, columns] = diagonal[:, None]
        b[:top, columns] = off_diagonal[:, None]
    return a, b


def _inverse_or_zero(b: Tensor) -> Tensor:
    return torch.where(b > 0, b.reciprocal(), 0.0)


def _values_by_substitution(rises: Tensor, falls: Tensor) -> Tensor:
    """The recurrence is a banded triangular system. On a few points, one call beats a loop over the degrees.

    Args:
        rises: ``(degree, ...)`` the factor on ``ψ[k]`` in ``ψ[k+1]``, at each point.
        falls: ``(degree - 1, ...)`` the factor on ``ψ[k-1]``.
    """
    system = -(rises.movedim(0, -1).diag_embed(-1) + falls.movedim(0, -1).diag_embed(-2))
    first = torch.eye(len(rises) + 1, 1, dtype=rises.dtype, device=rises.device)
    values = torch.linalg.solve_triangular(system, first, upper=False, unitriangular=True)
    return values[..., 0].movedim(-1, 0)


@dataclass(frozen=True)
class Hermite(Family):
    """Orthonormal under the standard normal distribution."""

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(k), (k + 1).sqrt()


@dataclass(frozen=True)
class Legendre(Family):
    """Orthonormal under the uniform distribution on [-1, 1]."""

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(k), (k + 1) / (4 * (k + 1) ** 2 - 1).sqrt()


@dataclass(frozen=True)
class Laguerre(Family):
    """Orthonormal under the density proportional to ``x^alpha exp(-x)``; leading coefficients positive."""

    alpha: float = 0.0

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=-1)

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        a = 2 * k + self.alpha + 1
        b = ((k + 1) * (k + 1 + self.alpha)).sqrt()
        return a, b


@dataclass(frozen=True)
class Jacobi(Family):
    """Orthonormal under the density proportional to ``(1 - x)^alpha (1 + x)^beta`` on [-1, 1]."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=-1)
        check_number("beta", self.beta, above=-1)

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        alpha = self.alpha
        beta = self.beta
        s = 2 * k + alpha + beta
        # At k = 0 both ratios are 1, and 0/0 for some parameters.
        a_ratio = torch.where(k == 0, 1.0, (alpha + beta) / s)
        b_ratio = torch.where(k == 0, 1.0, (k + alpha + beta + 1) / (s + 1))
        a = (beta - alpha) * a_ratio / (s + 2)
        b_squared = 4 * (k + 1) * (k + alpha + 1) * (k + beta + 1) * b_ratio / ((s + 2) ** 2 * (s + 3))
        return a, b_squared.sqrt()
