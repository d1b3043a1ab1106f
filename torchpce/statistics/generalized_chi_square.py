"""The generalised chi-square law of a normal vector's squared length."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Nodes of the trapezoidal rule along the contour. The integrand has fallen below 1e-16 at the last.
_STEP, _NODES = 0.08, 66
_REACH, _BISECTIONS = 80.0, 48


class GeneralizedChiSquare:
    """The law of ``Σ_j (b_j + s_j z_j)²`` for independent standard normal ``z``, with a batch of parameters.

    The distribution function inverts the moment generating function along a hyperbola through its saddle point.
    Unlike Imhof's integral, that converges fast for any number of terms, and keeps its digits in the tails.

    Args:
        squares: ``(..., k)`` the ``b²``.
        variances: ``(..., k)`` the ``s²``.
    """

    def __init__(self, squares: Tensor, variances: Tensor) -> None:
        self.squares, self.variances = squares, variances

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor) -> "GeneralizedChiSquare":
        """The law of ``cᵀc``, for ``(..., k)`` mean and ``(..., k, k)`` covariance of ``c``."""
        values, vectors = torch.linalg.eigh(covariance.detach())
        return cls((mean[..., None, :] @ vectors)[..., 0, :].square(), values.clamp_min(0))

    @property
    def mean(self) -> Tensor:
        """``tr Σ + μᵀμ`` (Manfredi 2025, eq. 53 and 55)."""
        return (self.squares + self.variances).sum(dim=-1)

    @property
    def variance(self) -> Tensor:
        """``2 tr Σ² + 4 μᵀΣμ`` (eq. 54 and 56)."""
        return (2 * self.variances * (self.variances + 2 * self.squares)).sum(dim=-1)

    @torch.no_grad()
    def cdf(self, x: Tensor | float) -> Tensor:
        """The probability of a value up to ``x``."""
        found = self._probability(self._solve(self._value, x))
        return torch.where(self.variance > 0, found, (self.mean <= x).to(found))

    @torch.no_grad()
    def icdf(self, probability: Tensor | float) -> Tensor:
        """The quantile."""
        return torch.where(self.variance > 0, self._value(self._solve(self._probability, probability)), self.mean)

    def _solve(self, rising: Callable[[Tensor], Tensor], target: Tensor | float) -> Tensor:
        score = torch.zeros_like(self.mean + target)
        for k in range(1, _BISECTIONS):
            score = score + torch.where(rising(score) < target, 1, -1).to(score) * (_REACH / 2**k)
        return score

    def _tilted(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The tilt ``c`` that moves the mean by about ``score`` deviations, and the gains ``1 / (1 - 2 c s²)``."""
        top = self.variances.amax(dim=-1, keepdim=True).clamp_min(1e-300)
        exponent = -2 * top * (score / self.variance.sqrt())[..., None]
        share = self.variances / top
        return -exponent.expm1() / (2 * top), 1 / (1 - share + share * exponent.exp())

    def _value(self, score: Tensor) -> Tensor:
        """The value whose saddle point is this tilt."""
        gains = self._tilted(score)[1]
        return (gains * (self.variances + gains * self.squares)).sum(dim=-1)

    def _probability(self, score: Tensor) -> Tensor:
        tilt, gains = self._tilted(score)
        variances, squares = gains * self.variances, gains.square() * self.squares
        width = GeneralizedChiSquare(squares, variances).variance.rsqrt()[..., None]
        peak = (gains.log() / 2 - tilt * variances - 2 * tilt.square() * self.variances * squares).sum(dim=-1)
        # The contour keeps clear of the pole at 0, and passes it on the side of the smaller tail.
        offset = torch.where(tilt.abs() < width / 2, -width / 2 - tilt, 0.0)
        u = _STEP * torch.arange(_NODES).to(score)
        steps = offset + width * torch.complex((u.cosh() - 1) / 2, u.sinh())
        w = 2 * variances[..., None] * steps[..., None, :]
        exponent = (squares[..., None] * steps[..., None, :] * w / (1 - w) - ((-w).log1p() + w) / 2).sum(dim=-2)
        terms = (
            (peak[..., None] + exponent).exp() * width * torch.complex(u.sinh() / 2, u.cosh()) / (tilt + steps)
        ).imag
        integral = (terms.sum(dim=-1) - terms[..., 0] / 2) * _STEP / math.pi
        return ((tilt + offset)[..., 0] > 0).to(score) - integral
