"""``GrowingFactor``: an orthogonal factorisation that gains and loses columns, and its leave-one-out errors."""

import math

import torch
from torch import Tensor

from torchpce.solvers.regression import DEPENDENT, EXACT, Regression


class GrowingFactor:
    """The least-squares fits on a changing list of columns, and on its leading parts. It starts with any intercept.

    A step only extends the factor, and reads a number or two from the device. Errors are worked out on demand, for
    many leading parts at once.

    Attributes:
        active: The columns, in order.
        q: ``(most, n)`` the orthonormal factor, by rows.
        lower: ``(most, most)`` the combinations of those rows that make the active columns.
        length: What the last column added to the span.
    """

    # The size up to which errors were reported, and there the residual, one minus each leverage, and a trace.
    _known: int
    _state: tuple[Tensor, Tensor, Tensor]

    def __init__(self, problem: Regression, most: int) -> None:
        self.problem, self.most, self.active, self.length = problem, most, list[int](), 0.0
        self.q, self.lower = problem.y.new_empty(most, len(problem.y)), problem.y.new_zeros(most, most)
        self._forget()
        if problem.intercept:
            self.append(0)

    def append(self, term: int) -> bool:
        """Add a column, unless it depends on those present."""
        k, column = len(self.active), self.problem.columns[term]
        q, whole = self.q[:k], self.problem.squares[term]
        shares = torch.mv(q, column)
        rest = torch.addmv(column, q.T, shares, alpha=-1)
        outside = float(rest.dot(rest))
        if 2 * outside < whole:  # Much cancelled, so a second pass restores orthogonality.
            again = torch.mv(q, rest)
            shares, rest = shares.add_(again), rest.addmv_(q.T, again, alpha=-1)
            outside = float(rest.dot(rest))
        if not outside > DEPENDENT**2 * whole:
            return False
        self.length = outside**0.5
        self.q[k] = rest.div_(self.length)
        self.lower[k, :k], self.lower[k, k] = shares, self.length
        self.active.append(term)
        return True

    def remove(self, place: int) -> None:
        """Drop the column at a place in ``active``, and rotate the later rows of the factor to close the gap."""
        k = len(self.active)
        del self.active[place]
        later = self.lower[place + 1 : k, :k].clone()
        rotation, upper = torch.linalg.qr(later[:, place:].T)
        self.q[place : k - 1] = rotation.T @ self.q[place:k]
        self.lower[place : k - 1, : k - 1] = torch.cat([later[:, :place], upper.T], dim=1)
        self._forget()

    def solve(self, projections: Tensor) -> Tensor:
        """The weights of the leading active columns that make the vector ``projections @ q``."""
        k = len(projections)
        return torch.linalg.solve_triangular(self.lower[:k, :k].T, projections[:, None], upper=True)[:, 0]

    def residual(self) -> Tensor:
        """``(n,)`` of the fit."""
        q = self.q[: len(self.active)]
        return torch.addmv(self.problem.y, q.T, torch.mv(q, self.problem.y), alpha=-1)

    def coefficients(self, size: int | None = None) -> Tensor:
        """``(terms,)`` the least-squares solution, on all active columns or on the first ``size``."""
        y, design = self.problem.y, self.problem.design
        places = torch.tensor(self.active[:size], dtype=torch.long, device=y.device)
        return y.new_zeros(design.shape[1]).index_copy(0, places, self.solve(self.q[: len(places)] @ y))

    def loo_errors(self, corrected: bool) -> list[tuple[int, float, bool]]:
        """For each size since the last call: the relative leave-one-out error, and whether the fit is exact.

        The correction is that of Chapelle, Vapnik and Bengio (2002).
        """
        start, stop, (residual, slack, trace) = self._known, len(self.active), self._state
        if start == stop:
            return []
        q, n = self.q[start:stop], len(residual)
        residuals = residual - (q * torch.mv(q, residual)[:, None]).cumsum(dim=0)
        slacks = slack - q.square().cumsum(dim=0)
        unit = torch.nn.functional.pad(torch.eye(len(q)).to(q), (0, 0, start, 0))
        inverse = torch.linalg.solve_triangular(self.lower[:stop, :stop].T, unit, upper=True)
        traces = trace + inverse.square().sum(dim=0).cumsum(dim=0)
        self._known, self._state = stop, (residuals[-1], slacks[-1], traces[-1])
        sums = [(residuals / slacks).square().sum(dim=1), residuals.square().sum(dim=1), slacks.amin(dim=1), traces]
        results, scatter = [], self.problem.scatter
        for k, (left_out, squares, least, total) in enumerate(torch.stack(sums, dim=1).tolist(), start + 1):
            error = math.inf if k >= n or least < 1e-10 else left_out / (scatter or 1.0)
            factor = n / (n - k) * (1 + total) if corrected and k < n else 1.0
            results.append((k, error * factor, not squares > EXACT * scatter > 0))
        return results

    def _forget(self) -> None:
        y = self.problem.y
        self._known, self._state = 0, (y, torch.ones_like(y), y.new_zeros(()))
