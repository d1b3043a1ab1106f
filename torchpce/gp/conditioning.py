"""A Gaussian process conditioned on runs, given its kernel matrix: the algebra that every kernel shares."""

import torch
from torch import Tensor

from torchpce.core.linalg import EPSILON
from torchpce.core.modes import cached_property


class Conditioned:
    """One factorisation, and everything that follows from it, for several outputs at once.

    The covariance of an output is its own total variance times ``matrix``. Apart from the losses, all of it takes a
    batch of matrices too.

    Args:
        matrix: ``(n, n)`` kernel matrix of the runs, with any nugget.
        y: ``(n, m)`` outputs.
        trend: ``(n, p)`` functions of full rank whose coefficients have a flat prior: universal kriging.
    """

    def __init__(self, matrix: Tensor, y: Tensor, trend: Tensor | None = None) -> None:
        self.y = y
        self.trend = trend
        self.factor, failed = torch.linalg.cholesky_ex(matrix)
        self.failed = bool(failed.any() | ~self.factor.diagonal(dim1=-2, dim2=-1).sum().isfinite())
        self.freedom = y.shape[-2] - (0 if trend is None else trend.shape[1])

    def whiten(self, columns: Tensor) -> Tensor:
        """``L⁻¹ columns``."""
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    @cached_property
    def trend_factors(self) -> tuple[Tensor, Tensor]:
        """The QR factors of the whitened trend."""
        assert self.trend is not None
        return torch.linalg.qr(self.whiten(self.trend))

    def off_trend(self, white: Tensor) -> Tensor:
        """The part of whitened columns that the trend can't explain."""
        if self.trend is None:
            return white
        q, _ = self.trend_factors
        return white - q @ (q.mT @ white)

    def solve(self, y: Tensor) -> Tensor:
        """``(n, m)`` kernel coefficients of outputs ``y``: ``K⁻¹ (y - trend β)``."""
        return torch.linalg.solve_triangular(self.factor.mT, self.off_trend(self.whiten(y)), upper=True)

    def trend_coefficients(self, y: Tensor) -> Tensor:
        """``(p, m)`` generalised least-squares coefficients β."""
        q, r = self.trend_factors
        return torch.linalg.solve_triangular(r, q.mT @ self.whiten(y), upper=True)

    def variance(self, prior: Tensor, cross: Tensor, trend: Tensor | None = None) -> Tensor:
        """``(k,)`` posterior variances of quantities, relative to the total variance.

        Args:
            prior: ``(k,)`` their prior variances.
            cross: ``(n, k)`` their covariances with the runs.
            trend: ``(p, k)`` their values for each trend function.
        """
        white, excess = self.explained(cross, trend)
        return (prior - white.square().sum(dim=-2) + excess.square().sum(dim=-2)).clamp_min(0)

    def explained(self, cross: Tensor, trend: Tensor | None) -> tuple[Tensor, Tensor]:
        """Roots of what the runs explain, and of what the trend's uncertainty adds."""
        white = self.whiten(cross)
        if trend is None:
            return white, torch.zeros_like(white[..., :1, :])
        q, r = self.trend_factors
        return white, torch.linalg.solve_triangular(r.mT, trend, upper=False) - q.mT @ white

    @cached_property
    def weights(self) -> Tensor:
        """``(n, m)`` kernel coefficients α (Manfredi 2025, eq. 39)."""
        return self.solve(self.y)

    @cached_property
    def precision(self) -> Tensor:
        """``K⁻¹``, with the trend projected out."""
        inverse = torch.cholesky_inverse(self.factor)
        if self.trend is None:
            return inverse
        back = torch.linalg.solve_triangular(self.factor.mT, self.trend_factors[0], upper=True)
        return inverse - back @ back.mT

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` each run's residual when it is left out (Dubrule 1983)."""
        return self.weights / self.precision.diagonal(dim1=-2, dim2=-1)[..., None]

    def total_variance(self, estimate: str) -> Tensor:
        """``(m,)`` by likelihood (``"ml"``, eq. 24) or leave-one-out (``"loo"``, eq. 26)."""
        if estimate == "loo":
            return (self.weights * self.loo_residuals).mean(dim=-2).clamp_min(1e-300)
        # The plain product would cancel where a trend explains nearly everything.
        squares = self.weights * self.y if self.trend is None else self.off_trend(self.whiten(self.y)).square()
        return (squares.sum(dim=-2) / self.freedom).clamp_min(1e-300)

    def likelihood_loss(self, variance: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Negative log likelihood for one output on average, and its ``(n, n)`` derivative in the matrix.

        The total variance is profiled out unless given. With a trend, this is the restricted likelihood.
        """
        estimate = self.total_variance("ml")
        variance = estimate if variance is None else variance
        loss = self.factor.diagonal().log().sum() + self.freedom / 2 * (variance.log() + estimate / variance).mean()
        if self.trend is not None:
            loss = loss + self.trend_factors[1].diagonal().abs().log().sum()
        scaled = self.weights / (variance * self.y.shape[1])
        return loss, torch.addmm(self.precision, scaled, self.weights.T, beta=0.5, alpha=-0.5)

    def loo_loss(self) -> tuple[Tensor, Tensor]:
        """``n/2`` times the log of the leave-one-out error (eq. 58), and its derivative in the matrix."""
        residuals, precision = self.loo_residuals, self.precision
        error = residuals.square().sum().clamp_min(1e-300)
        scaled = residuals / precision.diagonal()[:, None]
        cross = precision @ scaled @ self.weights.T
        outer = (precision * (scaled * residuals).sum(dim=1)) @ precision - (cross + cross.T) / 2
        return len(residuals) / 2 * (error / residuals.numel()).log(), outer * (len(residuals) / error)


def with_nugget(matrix: Tensor, nugget: Tensor) -> Tensor:
    """``matrix`` plus the ``(n,)`` nugget, plus the least jitter that outweighs rounding in each row."""
    return matrix.diagonal_scatter(matrix.diagonal() + (nugget + jitter(matrix.detach())))


def jitter(matrix: Tensor) -> Tensor:
    """``(n,)`` the size of the rounding errors that a factorisation meets on each diagonal entry."""
    return 2 * max(len(matrix), 16) * EPSILON * matrix.diagonal()


def effective_outputs(y: Tensor) -> float:
    """How many independent outputs the ``(n, m)`` standardised ones are worth: 1 if all are alike."""
    gram = y.T @ y if y.shape[1] < len(y) else y @ y.T
    return max(1.0, float((gram.trace() ** 2 / gram.square().sum()).nan_to_num(1.0)))
