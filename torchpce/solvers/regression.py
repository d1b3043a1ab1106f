"""The interface of the sparse solvers.

A solver is ``solver(design, y, sample_weight=None) -> Solution``, for an ``(n, terms)`` design matrix and ``(n,)``
outputs. One of your own needs only the first two arguments, and may return the bare ``(terms,)`` coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, as_weights
from torchpce.core.modes import cached_property

# A column with less than this share of its length outside a span counts as inside it.
DEPENDENT = 1e-7
# A relative mean squared error this small is rounding.
EXACT = 1e-27
# A run whose leverage is this close to 1 has no leave-one-out residual.
NO_SLACK = 1e-10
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
        start: An earlier solution on these terms, from which a solver may go on.
    """

    design: Tensor
    y: Tensor
    intercept: bool = True
    orthonormal: bool = False
    start: Solution | None = None

    @classmethod
    def of(cls, design: Any, y: Any, sample_weight: Any = None, intercept: bool = True) -> "Regression":
        """Check a solver's arguments and apply the weights."""
        design = as_tensor(design, "design").detach()
        y = as_tensor(y, "y", design.device).detach()
        if design.ndim != 2 or y.shape != design.shape[:1] or not design.numel():
            raise ValueError(
                f"Expected an (n, terms) design and (n,) outputs; got {tuple(design.shape)} and {tuple(y.shape)}."
            )
        if sample_weight is not None:
            weights = as_weights(sample_weight, len(y), design.device)
            counted = weights > 0
            weights = weights[counted]
            roots = (weights / weights.mean()).sqrt()
            design = design[counted] * roots[:, None]
            y = y[counted] * roots
        if not (design.sum() + y.sum()).isfinite():
            raise ValueError("The design matrix and the outputs must be finite.")
        return cls(design, y, intercept)

    @property
    def terms(self) -> int:
        """The number of columns."""
        return self.design.shape[1]

    @property
    def forced_terms(self) -> int:
        """How many leading columns are in every model."""
        return 1 if self.intercept else 0

    def rows(self, rows: Tensor) -> "Regression":
        """The problem on some of the runs."""
        return Regression(self.columns[:, rows].T, self.y[rows], self.intercept, self.orthonormal, self.start)

    def correlate(self, vector: Tensor) -> Tensor:
        """``(terms,)`` each column's product with a vector: most of a greedy solver's work on a large problem."""
        columns = self.columns
        if columns.numel() < _THREADED or not columns.is_cpu:
            return torch.mv(columns, vector)
        threads = torch.get_num_threads()
        if threads == 1:
            return torch.mv(columns, vector)
        # Not every BLAS shares one such product among threads, but each shares a batch of them.
        in_batches = len(columns) // threads * threads
        batches = columns[:in_batches].view(threads, -1, len(vector))
        shared = torch.bmm(vector.expand(threads, 1, -1), batches.mT)
        rest = torch.mv(columns[in_batches:], vector)
        return torch.cat([shared.flatten(), rest])

    def centre(self, columns: Tensor) -> Tensor:
        """``(n,)`` or ``(n, k)`` columns without their part along the intercept."""
        if not self.intercept:
            return columns
        unit = self._unit_intercept
        along = unit @ columns
        if columns.ndim > 1:
            unit = unit[:, None]
        return torch.addcmul(columns, unit, along, value=-1)

    def residual(self, coefficients: Tensor) -> Tensor:
        """``(n,)`` what ``(terms,)`` coefficients leave of the outputs."""
        return self.y - self.design @ coefficients

    def relative_error(self, sum_of_squares: float) -> float:
        """A sum of squared residuals as a share of the scatter, or itself for a constant output."""
        return sum_of_squares / (self.scatter or 1.0)

    def is_exact(self, sum_of_squares: float) -> bool:
        """Whether a sum of squared residuals is rounding. Any fit of a constant output is exact."""
        rounding = EXACT * self.scatter
        return not (rounding > 0 and sum_of_squares > rounding)

    def zero_coefficients(self) -> Tensor:
        """``(terms,)`` zeros."""
        return self.design.new_zeros(self.terms)

    @cached_property
    def _unit_intercept(self) -> Tensor:
        return self.design[:, 0] / self.design[:, 0].norm()

    @cached_property
    def scatter(self) -> float:
        """The sum of squares of the centred outputs, or 0 if that is rounding."""
        scatter = float(self.centre(self.y).square().sum())
        rounding = EXACT * float(self.y.square().sum())
        return scatter if scatter > rounding else 0.0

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
        squares = whole
        if self.intercept:
            along_intercept = (self.design[:, 0] @ self.design).square() / whole[0]
            squares = whole - along_intercept
        return torch.where(squares > 1e-12 * whole, squares.rsqrt(), 0.0)

    @property
    def usable_terms(self) -> int:
        """How many columns are left by centring."""
        return int((self.inverse_norms > 0).sum())

    @cached_property
    def scales(self) -> Tensor:
        """``(terms,)`` the factors under which a greedy solver compares columns: those that give unit length.

        But an orthonormal term that is short at the runs is large where no run is. Scaling it up would buy a small
        gain with a large coefficient, so it counts with the length that it has on average.
        """
        if not self.orthonormal:
            return self.inverse_norms
        inverse_average_length = self._squares[0].rsqrt()
        return self.inverse_norms.minimum(inverse_average_length)

    def with_intercept(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the centred problem, with the intercept that goes with them."""
        if not self.intercept:
            return coefficients
        first = self.design[:, 0]
        level = coefficients[0] + first @ self.residual(coefficients) / (first @ first)
        return torch.cat([level[None], coefficients[1:]])

    def empty(self) -> Solution:
        """The model with no term but the intercept."""
        return Solution(self.with_intercept(self.zero_coefficients()))


#: Yields a problem's solutions at rising complexity. The same step means the same setting on any problem.
Path = Callable[[Regression], Iterator[Solution]]
#: The same for several problems in step: it yields a solution of each.
Paths = Callable[[Sequence[Regression]], Iterator[list[Solution]]]
