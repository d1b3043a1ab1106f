"""Least squares on a given set of terms, with or without a ridge."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpce.core.linalg import least_squares
from torchpce.solvers.regression import DEPENDENT, Regression, Solution


def ols(design: Any, y: Any, sample_weight: Any = None) -> Solution:
    """Ordinary least squares on every term. Dependent columns get the solution of least norm."""
    problem = Regression.of(design, y, sample_weight, intercept=False)
    n, terms = problem.design.shape
    if n < terms:
        raise ValueError(
            f"Least squares on {terms} terms needs at least {terms} runs, and better twice as many; got {n}. "
            "Lower the degree, or use a sparse solver."
        )
    return Solution(least_squares(problem.design, problem.y[:, None])[:, 0])


class LinearFit:
    """The linear map from outputs to coefficients, for fixed terms and a fixed ridge.

    Args:
        design: ``(n, terms)``.
        ridge: ``(terms,)`` the noise variance over each prior variance.

    Attributes:
        root: ``(terms, rank)`` with ``root rootᵀ = (designᵀ design + diag(ridge))⁻¹``.
        q: ``(n, rank)`` with ``q qᵀ`` the hat matrix.
        slack: ``(n,)`` one minus each row's leverage.
    """

    def __init__(self, design: Tensor, ridge: Tensor | None = None) -> None:
        stacked = design if ridge is None else torch.cat([design, ridge.sqrt().diag()])
        norms = stacked.norm(dim=0)
        q, r = torch.linalg.qr(stacked)
        if len(r) == r.shape[1] and (r.diagonal().abs() > DEPENDENT * norms).all():
            self.root = torch.linalg.solve_triangular(r, torch.eye(len(r)).to(r), upper=True)
        else:
            u, values, vh = torch.linalg.svd(r, full_matrices=False)
            rank = int((values > 1e-12 * values[0]).sum())
            q, self.root = q @ u[:, :rank], vh[:rank].T / values[:rank]
        self.q = q[: len(design)]
        self.slack = 1 - self.q.square().sum(dim=1)

    def coefficients(self, y: Tensor) -> Tensor:
        """The solution for ``(n, ...)`` outputs."""
        return self.root @ (self.q.T @ y)

    def matrix(self) -> Tensor:
        """``(terms, n)`` the map itself."""
        return self.root @ self.q.T

    def residual(self, y: Tensor) -> Tensor:
        """The residuals of ``(n, ...)`` outputs."""
        return y - self.q @ (self.q.T @ y)

    def loo_error(self, y: Tensor) -> float:
        """The corrected sum of squared leave-one-out residuals."""
        n, terms = len(y), len(self.root)
        if terms >= n or self.slack.min() < 1e-10:
            return math.inf
        return float((self.residual(y) / self.slack).square().sum() * n / (n - terms) * (1 + self.root.square().sum()))
