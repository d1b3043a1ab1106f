"""The interface of the sparse solvers.

A solver is ``solver(design, y, sample_weight=None) -> Solution``, for an ``(n, terms)`` design matrix and ``(n,)``
outputs. One of your own needs only the first two arguments, and may return the bare ``(terms,)`` coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, as_weights

# A column with less than this share of its length outside a span counts as inside it.
DEPENDENT = 1e-7
# A relative mean squared error this small is rounding.
EXACT = 1e-27
# From this many numbers on, a design matrix is worth a second thread.
_THREADED = 2**20


@dataclass(frozen=True)
class Solution:
    """A solver's result.

    Attributes:
        coefficients: ``(terms,)``, zero for the terms left out.
        error: The estimate of the relative mean squared error that chose it, if any.
        order: The terms in the order in which a greedy solver took them.
        ridge: ``(terms,)`` for a Bayesian solver, the noise variance over each active term's prior variance.
        noise: That noise variance, for weights that average 1.
    """

    coefficients: Tensor
    error: float | None = None
    order: tuple[int, ...] = ()
    ridge: Tensor | None = None
    noise: float | None = None


@dataclass(frozen=True)
class Regression:
    """A least-squares problem whose rows carry the roots of their weights.

    Attributes:
        design: ``(n, terms)``.
        y: ``(n,)``.
        intercept: Whether column 0 is in every model, unpenalised.
        orthonormal: Whether the columns are values of orthonormal terms, the first of them the constant.
    """

    design: Tensor
    y: Tensor
    intercept: bool = True
    orthonormal: bool = False

    @classmethod
    def of(cls, design: Any, y: Any, sample_weight: Any = None, intercept: bool = True) -> "Regression":
        """Check a solver's arguments and apply the weights."""
        design = as_tensor(design, "design").detach()
        y = as_tensor(y, "y", design.device).detach()
        if design.ndim != 2 or y.shape != design.shape[:1] or not design.numel():
            raise ValueError(
                f"Expected an (n, terms) design and (n,) outputs; got {(*design.shape,)} and {(*y.shape,)}."
            )
        if sample_weight is not None:
            weights = as_weights(sample_weight, len(y), design.device)
            roots = (weights[weights > 0] / weights[weights > 0].mean()).sqrt()
            design, y = design[weights > 0] * roots[:, None], y[weights > 0] * roots
        if not (design.sum() + y.sum()).isfinite():
            raise ValueError("The design matrix and the outputs must be finite.")
        return cls(design, y, intercept)

    def rows(self, rows: Tensor) -> "Regression":
        """The problem on some of the runs."""
        return Regression(self.columns[:, rows].T, self.y[rows], self.intercept, self.orthonormal)

    def correlate(self, vector: Tensor) -> Tensor:
        """``(terms,)`` each column's product with a vector: most of a greedy solver's work on a large problem."""
        columns = self.columns
        if columns.numel() < _THREADED or not columns.is_cpu or (threads := torch.get_num_threads()) == 1:
            return torch.mv(columns, vector)
        # Not every BLAS shares one such product among threads, but each shares a batch of them.
        even = len(columns) // threads * threads
        most = torch.bmm(vector.expand(threads, 1, -1), columns[:even].view(threads, -1, len(vector)).mT)
        return torch.cat([most.flatten(), torch.mv(columns[even:], vector)])

    def centre(self, columns: Tensor) -> Tensor:
        """``(n, ...)`` columns without their part along the intercept."""
        if not self.intercept:
            return columns
        unit = self._unit
        return torch.addcmul(columns, unit if columns.ndim == 1 else unit[:, None], unit @ columns, value=-1)

    @cached_property
    def _unit(self) -> Tensor:
        return self.design[:, 0] / self.design[:, 0].norm()

    @cached_property
    def scatter(self) -> float:
        """The sum of squares of the centred outputs, or 0 if that is rounding."""
        scatter = float(self.centre(self.y).square().sum())
        return scatter if scatter > EXACT * float(self.y.square().sum()) else 0.0

    @cached_property
    def columns(self) -> Tensor:
        """``(terms, n)`` each column as a contiguous row, which is how a ``Basis`` lays them out."""
        return self.design.T.contiguous()

    @cached_property
    def squares(self) -> list[float]:
        """Each column's squared length, on the host."""
        return self._squares.tolist()

    @cached_property
    def _squares(self) -> Tensor:
        return torch.linalg.vector_norm(self.columns, dim=1).square()

    @cached_property
    def inverse_norms(self) -> Tensor:
        """``(terms,)`` one over each centred column's length; 0 for a column that centring removes."""
        whole = self._squares
        squares = whole - (self.design[:, 0] @ self.design).square() / whole[0] if self.intercept else whole
        return torch.where(squares > 1e-12 * whole, squares.rsqrt(), 0.0)

    @cached_property
    def scales(self) -> Tensor:
        """``(terms,)`` the factors under which a greedy solver compares columns: those that give unit length.

        But an orthonormal term that is short at the runs is large where no run is. Scaling it up would buy a small
        gain with a large coefficient, so it counts with the length that it has on average.
        """
        return self.inverse_norms.minimum(self._squares[0].rsqrt()) if self.orthonormal else self.inverse_norms

    def with_intercept(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the centred problem, with the intercept that goes with them."""
        if not self.intercept:
            return coefficients
        first = self.design[:, 0]
        level = coefficients[0] + first @ (self.y - self.design @ coefficients) / (first @ first)
        return torch.cat([level[None], coefficients[1:]])

    def empty(self) -> Solution:
        """The model with no term but the intercept."""
        return Solution(self.with_intercept(self.design.new_zeros(self.design.shape[1])))


#: Yields a problem's solutions at rising complexity. The same step means the same setting on any problem.
Path = Callable[[Regression], Iterator[Solution]]
