"""The generalised chi-square distribution of a normal vector's squared length."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Nodes of the trapezoidal rule along the contour. The integrand has fallen below 1e-16 at the last.
_STEP = 0.08
_NODES = 66
# The bisection looks this many standard deviations to either side of the mean.
_REACH = 80.0
_BISECTIONS = 48


class GeneralizedChiSquare:
    """The distribution of ``Σ_j (b_j + s_j z_j)²`` for independent standard normal ``z``, with a batch of parameters.

    The distribution function inverts the moment generating function along a hyperbola through its saddle point.
    Unlike Imhof's integral, that converges fast for any number of terms, and keeps its digits in the tails.

    Args:
        squares: ``(..., k)`` the ``b²``.
        variances: ``(..., k)`` the ``s²``.
    """

    def __init__(self, squares: Tensor, variances: Tensor) -> None:
        self.squares = squares
        self.variances = variances

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor) -> "GeneralizedChiSquare":
        """The distribution of ``cᵀc``, for ``(..., k)`` mean and ``(..., k, k)`` covariance of ``c``."""
        eigenvalues, eigenvectors = torch.linalg.eigh(covariance.detach())
        rotated_mean = (mean[..., None, :] @ eigenvectors)[..., 0, :]
        return cls(rotated_mean.square(), eigenvalues.clamp_min(0))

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
        score = self._score_where(self._value, x)
        probability = self._probability(score)
        if_certain = (self.mean <= x).to(probability)
        return torch.where(self.variance > 0, probability, if_certain)

    @torch.no_grad()
    def icdf(self, probability: Tensor | float) -> Tensor:
        """The quantile."""
        score = self._score_where(self._probability, probability)
        return torch.where(self.variance > 0, self._value(score), self.mean)

    def _score_where(self, rising: Callable[[Tensor], Tensor], target: Tensor | float) -> Tensor:
        """The score at which a rising function of it meets ``target``, by bisection."""
        score = torch.zeros_like(self.mean + target)
        for halvings in range(1, _BISECTIONS):
            direction = torch.where(rising(score) < target, 1, -1).to(score)
            score = score + direction * (_REACH / 2**halvings)
        return score

    def _tilt_and_gains(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The tilt ``c`` that moves the mean by about ``score`` standard deviations, and ``1 / (1 - 2 c s²)``."""
        largest = self.variances.amax(dim=-1, keepdim=True).clamp_min(1e-300)
        exponent = -2 * largest * (score / self.variance.sqrt())[..., None]
        tilt = -exponent.expm1() / (2 * largest)
        share = self.variances / largest
        gains = 1 / (1 - share + share * exponent.exp())
        return tilt, gains

    def _value(self, score: Tensor) -> Tensor:
        """The value whose saddle point is this score's tilt."""
        _, gains = self._tilt_and_gains(score)
        return (gains * (self.variances + gains * self.squares)).sum(dim=-1)

    def _probability(self, score: Tensor) -> Tensor:
        """The probability of a value up to ``_value(score)``."""
        tilt, gains = self._tilt_and_gains(score)
        tilted = GeneralizedChiSquare(gains.square() * self.squares, gains * self.variances)
        width = tilted.variance.rsqrt()[..., None]
        log_peaks = gains.log() / 2 - tilt * tilted.variances - 2 * tilt.square() * self.variances * tilted.squares
        log_peak = log_peaks.sum(dim=-1, keepdim=True)

        # The contour keeps clear of the pole at 0, and passes it on the side of the smaller tail.
        offset = torch.where(tilt.abs() < width / 2, -width / 2 - tilt, 0.0)
        nodes = _STEP * torch.arange(_NODES, device="cpu").to(score)
        contour = offset + width * torch.complex((nodes.cosh() - 1) / 2, nodes.sinh())
        tangent = torch.complex(nodes.sinh() / 2, nodes.cosh())

        height = (log_peak + tilted._centred_cumulant(contour)).exp()
        integrand = (height * width * tangent / (tilt + contour)).imag
        integral = (integrand.sum(dim=-1) - integrand[..., 0] / 2) * _STEP / math.pi
        right_of_pole = (tilt + offset)[..., 0] > 0
        residue = right_of_pole.to(score)
        return residue - integral

    def _centred_cumulant(self, points: Tensor) -> Tensor:
        """``log E exp(t (Y - E Y))`` at ``(..., nodes)`` complex points ``t``."""
        t = points[..., None, :]
        scaled = 2 * self.variances[..., None] * t
        of_means = self.squares[..., None] * t * scaled / (1 - scaled)
        of_variances = ((-scaled).log1p() + scaled) / 2
        return (of_means - of_variances).sum(dim=-2)
