"""Least squares on a given set of terms, with or without a ridge."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpce.core.linalg import eye_like, least_squares, thin_qr
from torchpce.solvers.regression import DEPENDENT, NO_SLACK, Regression, Solution


def ols(design: Any, y: Any, sample_weight: Any = None) -> Solution:
    """Ordinary least squares on every term. Dependent columns get the solution of least norm.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> design = tp.Basis(inputs, degree=1)(inputs.sample(10, random_state=0))
        >>> tp.solvers.ols(design, 1 + 2 * design[:, 1] + 3 * design[:, 2]).coefficients.numpy().round(2)
        array([1., 2., 3.])
    """
    problem = Regression.of(design, y, sample_weight, intercept=False)
    n, terms = problem.design.shape
    if n < terms:
        raise ValueError(
            f"Least squares on {terms} terms needs at least {terms} runs, and better twice as many; got {n}. "
            "Lower the degree, or use a sparse solver."
        )
    return Solution(least_squares(problem.design, problem.y[:, None])[:, 0])


def triangular_inverse(upper: Tensor) -> Tensor:
    """The inverse of a ``(k, k)`` upper triangular matrix."""
    return torch.linalg.solve_triangular(upper, eye_like(len(upper), upper), upper=True)


class LinearFit:
    """The linear map from outputs to coefficients, for fixed terms and a fixed ridge.

    Args:
        design: ``(n, terms)``.
        ridge: ``(terms,)`` the noise variance over each prior variance.

    Attributes:
        root: ``(terms, rank)`` with ``root rootᵀ = (designᵀ design + diag(ridge))⁻¹``.
        q: ``(n, rank)`` with ``q qᵀ`` the hat matrix.
        one_minus_leverage: ``(n,)`` one minus each row's leverage.
    """

    root: Tensor
    q: Tensor
    one_minus_leverage: Tensor

    def __init__(self, design: Tensor, ridge: Tensor | None = None) -> None:
        stacked = design if ridge is None else torch.cat([design, ridge.sqrt().diag()])
        norms = stacked.norm(dim=0)
        q, r = thin_qr(stacked)
        is_square = r.shape[0] == r.shape[1]
        if is_square and (r.diagonal().abs() > DEPENDENT * norms).all():
            self.root = triangular_inverse(r)
        else:  # Dependent columns get the solution of least norm.
            left, singular_values, right = torch.linalg.svd(r, full_matrices=False)
            rank = int((singular_values > 1e-12 * singular_values[0]).sum())
            q = q @ left[:, :rank]
            self.root = right[:rank].T / singular_values[:rank]
        self.q = q[: len(design)]
        self.one_minus_leverage = 1 - self.q.square().sum(dim=1)

    def coefficients(self, y: Tensor) -> Tensor:
        """The solution for ``(n, ...)`` outputs."""
        return self.root @ (self.q.T @ y)

    def matrix(self) -> Tensor:
        """``(terms, n)`` the map itself."""
        return self.root @ self.q.T

    def residual(self, y: Tensor) -> Tensor:
        """The residuals of ``(n, ...)`` outputs."""
        return y - self.q @ (self.q.T @ y)

    def loo_residuals(self, y: Tensor, least_slack: float) -> Tensor:
        """``(n,)`` the residual of each run when the fit leaves it out, with a floor on one minus its leverage."""
        return self.residual(y) / self.one_minus_leverage.clamp_min(least_slack)

    def loo_error(self, y: Tensor, corrected: bool = True) -> float:
        """The sum of squared leave-one-out residuals. The correction is that of Chapelle, Vapnik and Bengio (2002)."""
        n = len(y)
        terms = len(self.root)
        if terms >= n or self.one_minus_leverage.min() < NO_SLACK:
            return math.inf
        sum_of_squares = (self.residual(y) / self.one_minus_leverage).square().sum()
        if not corrected:
            return float(sum_of_squares)
        trace = self.root.square().sum()
        return float(sum_of_squares * n / (n - terms) * (1 + trace))
