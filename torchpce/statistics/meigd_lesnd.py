"""M-EIGD-LESND: an extended inverse Gaussian mixed with a log extended skew-normal distribution (Dang et al. 2022)."""

import math
from typing import NamedTuple, overload

import numpy as np
import scipy.special
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.special import log_ndtr

from torchpce.core.arrays import LOG_ROOT_2PI, FloatArray, Result
from torchpce.core.chunked import in_chunks
from torchpce.core.errors import check_number
from torchpce.core.roots import invert
from torchpce.polynomials import Legendre, gauss_rule
from torchpce.statistics.output_distributions import OutputDistribution

# Beyond this, exp leaves the range of a float64.
_LARGEST_LOG = 700.0


class Mixture(NamedTuple):
    """The eight parameters of eq. 18 of Novák, Valdebenito and Faes."""

    w: float
    eta: float
    a: float
    b: float
    c: float
    d: float
    theta: float
    tau: float

    def log_moments(self, orders: FloatArray) -> FloatArray:
        """``log E X^r`` (eq. 19), through the scaled Bessel function."""
        w, eta, a, b, c, d, theta, tau = self
        with np.errstate(divide="ignore"):
            bessel = scipy.special.kve(0.5 - orders / eta, b / a)
            inverse_gaussian = np.log(w * bessel * math.sqrt(2 * b / a / math.pi)) + orders / eta * math.log(a)
            tilted_tau = tau + theta * d * orders / math.hypot(1, theta)
            skew = scipy.special.log_ndtr(tilted_tau) - scipy.special.log_ndtr(tau)
            skew_normal = np.log1p(-w) + c * orders + (d * orders) ** 2 / 2 + skew
            return np.logaddexp(inverse_gaussian, skew_normal)


class MEIGDLESND(OutputDistribution):
    """The distribution of ``shift + scale * X``, where ``X > 0`` follows the mixture. A negative scale mirrors it.

    Args:
        w: The weight of the first part, in which ``X^eta`` is inverse Gaussian with mean ``a`` and shape ``b``.
        c, d, theta, tau: In the second part, ``(log X - c) / d`` is extended skew-normal.
    """

    def __init__(
        self,
        w: float,
        eta: float,
        a: float,
        b: float,
        c: float,
        d: float,
        theta: float,
        tau: float,
        *,
        shift: float = 0.0,
        scale: float = 1.0,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(torch.device(device))
        self.mixture = Mixture(
            w=check_number("w", w),
            eta=check_number("eta", eta, above=0),
            a=check_number("a", a, above=0),
            b=check_number("b", b, above=0),
            c=check_number("c", c),
            d=check_number("d", d, above=0),
            theta=check_number("theta", theta),
            tau=check_number("tau", tau),
        )
        self.shift = check_number("shift", shift)
        self.scale = check_number("scale", scale)
        if not 0 <= w <= 1 or self.scale == 0:
            raise ValueError(f"w must lie between 0 and 1, and scale must not be 0; got {w} and {scale}.")
        # A stronger skew has a sharper edge, which takes more nodes.
        nodes, weights = gauss_rule(Legendre(), 64 + 16 * math.ceil(min(abs(theta), 40)))
        self._nodes = nodes.to(self.device)
        self._weights = weights.to(self.device)

    @overload
    def moment(self, orders: Tensor) -> Tensor: ...
    @overload
    def moment(self, orders: ArrayLike) -> FloatArray: ...
    def moment(self, orders: ArrayLike) -> Result:
        """``E X^r`` of the mixture itself, without the shift and the scale."""
        return self._elementwise(self._moments, orders)

    @property
    def mean(self) -> Tensor:
        return self.shift + self.scale * self.moment(torch.ones((), device=self.device))

    @property
    def variance(self) -> Tensor:
        log_first, log_second = self.mixture.log_moments(np.array([1.0, 2.0]))
        variance = (self.scale * math.exp(log_first)) ** 2 * math.expm1(log_second - 2 * log_first)
        return torch.tensor(variance, dtype=torch.float64, device=self.device)

    def _moments(self, orders: Tensor) -> Tensor:
        log_moments = self.mixture.log_moments(orders.cpu().numpy())
        return torch.from_numpy(log_moments).exp().to(orders)

    def _pdf(self, y: Tensor) -> Tensor:
        inside, log_x = self._support_and_log(y)
        density = self._density_of_log(log_x) / (log_x.exp() * abs(self.scale))
        return torch.where(inside, density, 0.0)

    def _cdf(self, y: Tensor) -> Tensor:
        inside, log_x = self._support_and_log(y)
        if self.scale < 0:
            return torch.where(inside, self._tail(log_x, -torch.ones_like(log_x)), 1.0)
        return torch.where(inside, self._tail(log_x, torch.ones_like(log_x)), 0.0)

    def _icdf(self, p: Tensor) -> Tensor:
        """Solve for log X in normal scores, through the nearer tail."""
        tail = torch.minimum(p, 1 - p)
        is_upper = p <= 0.5 if self.scale < 0 else p > 0.5
        side = torch.where(is_upper, -1.0, 1.0).to(p)
        target = torch.special.ndtri(tail.clamp_min(1e-300)) * side
        start = self.mixture.c + self.mixture.d * target
        largest = torch.full_like(p, _LARGEST_LOG)
        log_x = invert(self._score_and_slope, side, target, start, -largest, largest)
        log_x = torch.where(tail > 0, log_x, -side * math.inf)
        return self.shift + self.scale * log_x.exp()

    def _score_and_slope(self, log_x: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """The normal score of each value of log X, and its derivative. ``side`` is as for ``_tail``."""
        tail_score = torch.special.ndtri(self._tail(log_x, side))
        score = tail_score * side
        slope = self._density_of_log(log_x) * (tail_score.square() / 2 + LOG_ROOT_2PI).exp()
        return score, slope

    def _support_and_log(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each output lies in the support, and its log X, which is 0 elsewhere."""
        x = (y - self.shift) / self.scale
        inside = x > 0
        return inside, torch.where(inside, x, 1.0).clamp(max=1e300).log()

    def _half_log_ratio(self, log_x: Tensor) -> Tensor:
        """``log(X^eta / a) / 2``, in which the inverse Gaussian part has closed forms."""
        return ((self.mixture.eta * log_x - math.log(self.mixture.a)) / 2).clamp(-100, 100)

    def _skew_normal_density(self, z: Tensor) -> Tensor:
        theta = self.mixture.theta
        tau = self.mixture.tau
        skew = log_ndtr(tau * math.hypot(1, theta) + theta * z) - float(scipy.special.log_ndtr(tau))
        return (skew - z.square() / 2 - LOG_ROOT_2PI).exp()

    def _density_of_log(self, log_x: Tensor) -> Tensor:
        """The density of log X."""
        w, eta, a, b, c, d, _, _ = self.mixture
        half = self._half_log_ratio(log_x)
        exponent = math.log(b / a) / 2 - half - 2 * b / a * half.sinh().square() - LOG_ROOT_2PI
        inverse_gaussian = eta * exponent.exp()
        return w * inverse_gaussian + (1 - w) * self._skew_normal_density((log_x - c) / d) / d

    def _tail(self, log_x: Tensor, side: Tensor) -> Tensor:
        """The probability below each value of log X where ``side`` is 1, and above it where ``side`` is -1."""
        w = self.mixture.w
        inverse_gaussian = self._inverse_gaussian_tail(log_x, side)
        skew_normal = in_chunks(self._skew_normal_tail, torch.stack([log_x, side], dim=1), len(self._nodes))
        return (w * inverse_gaussian + (1 - w) * skew_normal).clamp(max=1)

    def _inverse_gaussian_tail(self, log_x: Tensor, side: Tensor) -> Tensor:
        ratio = self.mixture.b / self.mixture.a
        root = 2 * math.sqrt(ratio)
        half = self._half_log_ratio(log_x)
        direct = log_ndtr(side * root * half.sinh()).exp()
        reflected = (2 * ratio + log_ndtr(-root * half.cosh())).exp()
        return (direct + side * reflected).clamp_min(0)

    def _skew_normal_tail(self, rows: Tensor) -> Tensor:
        """For ``(n, 2)`` rows of log X and side: a bivariate normal probability, by a rule over its effective range."""
        log_x = rows[:, 0]
        side = rows[:, 1]
        reach = 9 + abs(min(self.mixture.tau, 0))
        end = (side * (log_x - self.mixture.c) / self.mixture.d).clamp(-40, reach)
        length = reach + end.clamp_min(0)
        z = side[:, None] * (end[:, None] - length[:, None] * (1 + self._nodes) / 2)
        return self._skew_normal_density(z) @ self._weights * length
