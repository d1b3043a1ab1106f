"""``GrowingFactor``: an orthogonal factorisation that gains and loses columns, and its leave-one-out errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.linalg import eye_like
from torchpce.solvers.regression import DEPENDENT, NO_SLACK, Regression

# One pass of Gram-Schmidt is enough while a column keeps over one in so many of its squared length.
_CANCELLED = 4


@dataclass(frozen=True)
class LeadingFit:
    """The fit on the first ``size`` active columns: its relative leave-one-out error, and whether it is exact."""

    size: int
    error: float
    is_exact: bool


@dataclass(frozen=True)
class _Reported:
    """The largest fit whose error was reported, from which the next errors are updated.

    Attributes:
        size: Its number of columns.
        residual: ``(n,)``.
        one_minus_leverage: ``(n,)`` one minus each leverage.
        trace: That of the inverse of its Gram matrix.
    """

    size: int
    residual: Tensor
    one_minus_leverage: Tensor
    trace: Tensor


class GrowingFactor:
    """The least-squares fits on a changing list of columns, and on its leading parts. It starts with any intercept.

    A step only extends the factor, and reads a number or two from the device. Errors are worked out on demand, for
    many leading parts at once.

    Attributes:
        active: The columns, in order.
        q: ``(most, n)`` the orthonormal factor, by rows.
        newest: Its last row.
        length: What the last column added to the span.
    """

    def __init__(self, problem: Regression, most: int) -> None:
        self.problem = problem
        self.most = most
        self.active: list[int] = []
        self.q = problem.y.new_empty(most, len(problem.y))
        self.newest = problem.y
        self._lower = problem.y.new_zeros(most, most)
        self._last_lengths: list[float] = []  # The end of its diagonal, which is written when it is read.
        self.length = 0.0
        self._reported = self._empty_fit()
        if problem.intercept:
            self.append(0)

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another column."""
        return len(self.active) >= self.most

    @property
    def lower(self) -> Tensor:
        """``(most, most)`` the combinations of the rows of ``q`` that make the active columns."""
        if self._last_lengths:
            k = len(self.active)
            self._lower.diagonal()[k - len(self._last_lengths) : k] = self._lower.new_tensor(self._last_lengths)
            self._last_lengths = []
        return self._lower

    def append(self, term: int) -> bool:
        """Add a column by Gram-Schmidt, unless it depends on those present. Returns whether it was added."""
        k = len(self.active)
        q = self.q[:k]
        column = self.problem.columns[term]
        whole_square = self.problem.squares[term]

        projections = torch.mv(q, column)
        by_columns = q.T
        rest = torch.addmv(column, by_columns, projections, alpha=-1)
        rest_square = float(rest.dot(rest))
        if _CANCELLED * rest_square < whole_square:  # Much cancelled, so a second pass restores orthogonality.
            corrections = torch.mv(q, rest)
            projections.add_(corrections)
            rest.addmv_(by_columns, corrections, alpha=-1)
            rest_square = float(rest.dot(rest))
        if not rest_square > DEPENDENT**2 * whole_square:
            return False

        self.length = rest_square**0.5
        self.newest = torch.div(rest, self.length, out=self.q[k])
        self._lower[k, :k] = projections
        self._last_lengths.append(self.length)
        self.active.append(term)
        return True

    def remove(self, place: int) -> None:
        """Drop the column at a place in ``active``, and rotate the later rows of the factor to close the gap."""
        k = len(self.active)
        later = self.lower[place + 1 : k, :k].clone()
        del self.active[place]
        rotation, upper = torch.linalg.qr(later[:, place:].T)
        self.q[place : k - 1] = rotation.T @ self.q[place:k]
        self.lower[place : k - 1, : k - 1] = torch.cat([later[:, :place], upper.T], dim=1)
        self._reported = self._empty_fit()

    def solve(self, projections: Tensor) -> Tensor:
        """``(k,)`` the weights of the leading active columns that make the vector ``projections @ q``."""
        k = len(projections)
        return torch.linalg.solve_triangular(self.lower[:k, :k].T, projections[:, None], upper=True)[:, 0]

    def residual(self) -> Tensor:
        """``(n,)`` of the fit."""
        q = self.q[: len(self.active)]
        projections = torch.mv(q, self.problem.y)
        return torch.addmv(self.problem.y, q.T, projections, alpha=-1)

    def coefficients(self, size: int | None = None) -> Tensor:
        """``(terms,)`` the least-squares solution, on all active columns or on the first ``size``."""
        y = self.problem.y
        terms = torch.tensor(self.active[:size], dtype=torch.long, device=y.device)
        weights = self.solve(self.q[: len(terms)] @ y)
        return self.problem.zero_coefficients().index_copy(0, terms, weights)

    def loo_errors(self, corrected: bool) -> list[LeadingFit]:
        """The fit at each size since the last call.

        The correction is that of Chapelle, Vapnik and Bengio (2002).
        """
        last = self._reported
        start = last.size
        stop = len(self.active)
        if start == stop:
            return []

        # Row j of each is for the fit on start + j + 1 columns.
        q = self.q[start:stop]
        explained = q * torch.mv(q, last.residual)[:, None]
        residuals = last.residual - explained.cumsum(dim=0)
        one_minus_leverages = last.one_minus_leverage - q.square().cumsum(dim=0)
        unit_vectors = torch.nn.functional.pad(eye_like(len(q), q), (0, 0, start, 0))
        inverse = torch.linalg.solve_triangular(self.lower[:stop, :stop].T, unit_vectors, upper=True)
        traces = last.trace + inverse.square().sum(dim=0).cumsum(dim=0)
        self._reported = _Reported(stop, residuals[-1], one_minus_leverages[-1], traces[-1])

        loo_sums = (residuals / one_minus_leverages).square().sum(dim=1)
        residual_sums = residuals.square().sum(dim=1)
        on_host = torch.stack([loo_sums, residual_sums, one_minus_leverages.amin(dim=1), traces], dim=1).tolist()
        n = len(last.residual)
        fits = []
        for size, (loo_sum, residual_sum, least_slack, trace) in enumerate(on_host, start + 1):
            error = math.inf if size >= n or least_slack < NO_SLACK else self.problem.relative_error(loo_sum)
            if corrected and size < n:
                error *= n / (n - size) * (1 + trace)
            fits.append(LeadingFit(size, error, self.problem.is_exact(residual_sum)))
        return fits

    def _empty_fit(self) -> _Reported:
        y = self.problem.y
        return _Reported(size=0, residual=y, one_minus_leverage=torch.ones_like(y), trace=y.new_zeros(()))
