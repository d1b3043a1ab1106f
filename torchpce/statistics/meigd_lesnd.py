"""M-EIGD-LESND: a mixture of an extended inverse Gaussian and a log extended skew-normal law (Dang et al. 2022)."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor
from torch.special import log_ndtr

from torchpce.core.arrays import LOG_ROOT_2PI
from torchpce.core.chunked import in_chunks
from torchpce.core.errors import check_number
from torchpce.core.roots import invert
from torchpce.polynomials import Legendre, gauss_rule
from torchpce.statistics.output_distributions import OutputLaw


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

    def log_moments(self, orders: np.ndarray) -> np.ndarray:
        """``log E X^r`` (eq. 19), through the scaled Bessel function."""
        w, eta, a, b, c, d, theta, tau = self
        with np.errstate(divide="ignore"):
            bessel = np.log(w * scipy.special.kve(0.5 - orders / eta, b / a) * math.sqrt(2 * b / a / math.pi))
            tilt = scipy.special.log_ndtr(tau + theta * d * orders / math.hypot(1, theta)) - scipy.special.log_ndtr(tau)
            return np.logaddexp(
                bessel + orders / eta * math.log(a), np.log1p(-w) + c * orders + (d * orders) ** 2 / 2 + tilt
            )


class MEIGDLESND(OutputLaw):
    """The law of ``shift + scale * X``, where ``X > 0`` follows the mixture. A negative scale mirrors it.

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
        given = zip(Mixture._fields, (w, eta, a, b, c, d, theta, tau), strict=True)
        self.mixture = Mixture(
            *(check_number(k, v, above=0 if k in ("eta", "a", "b", "d") else None) for k, v in given)
        )
        self.shift, self.scale = check_number("shift", shift), check_number("scale", scale)
        if not (0 <= w <= 1 and self.scale):
            raise ValueError(f"w must lie between 0 and 1, and scale must not be 0; got {w} and {scale}.")
        self._rule = [each.to(self.device) for each in gauss_rule(Legendre(), 64 + 16 * math.ceil(min(abs(theta), 40)))]

    def moment(self, orders: Any) -> Any:
        """``E X^r`` of the mixture itself, without the shift and the scale."""
        return self._call(lambda r: torch.from_numpy(self.mixture.log_moments(r.cpu().numpy())).exp().to(r), orders)

    @property
    def mean(self) -> Tensor:
        return self.shift + self.scale * self.moment(torch.ones((), device=self.device))

    @property
    def variance(self) -> Tensor:
        first, second = self.mixture.log_moments(np.array([1.0, 2.0]))
        value = (self.scale * math.exp(first)) ** 2 * math.expm1(second - 2 * first)
        return torch.tensor(value, dtype=torch.float64, device=self.device)

    def _pdf(self, y: Tensor) -> Tensor:
        inside, logs = self._logs(y)
        return torch.where(inside, self._density(logs) / (logs.exp() * abs(self.scale)), 0.0)

    def _cdf(self, y: Tensor) -> Tensor:
        inside, logs = self._logs(y)
        upper = torch.full_like(logs, self.scale < 0)
        return torch.where(inside, self._tail(logs, upper), upper)

    def _icdf(self, p: Tensor) -> Tensor:
        """Solve for log X in normal scores, through the nearer tail."""
        upper, tail = ((p > 0.5) ^ (self.scale < 0)).to(p), torch.minimum(p, 1 - p)

        def score(logs: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
            z = torch.special.ndtri(self._tail(logs, upper))
            return z * (1 - 2 * upper), self._density(logs) * (z.square() / 2 + LOG_ROOT_2PI).exp()

        target, ends = torch.special.ndtri(tail.clamp_min(1e-300)) * (1 - 2 * upper), torch.full_like(p, 700.0)
        logs = invert(score, upper, target, self.mixture.c + self.mixture.d * target, -ends, ends)
        return self.shift + self.scale * torch.where(tail > 0, logs, (2 * upper - 1) * math.inf).exp()

    def _logs(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x = (y - self.shift) / self.scale
        return x > 0, torch.where(x > 0, x, 1.0).clamp(max=1e300).log()

    def _half_logs(self, logs: Tensor) -> Tensor:
        return ((self.mixture.eta * logs - math.log(self.mixture.a)) / 2).clamp(-100, 100)

    def _skew_normal(self, z: Tensor) -> Tensor:
        theta, tau = self.mixture.theta, self.mixture.tau
        tilt = log_ndtr(tau * math.hypot(1, theta) + theta * z) - float(scipy.special.log_ndtr(tau))
        return (tilt - z.square() / 2 - LOG_ROOT_2PI).exp()

    def _density(self, logs: Tensor) -> Tensor:
        """The density of log X."""
        (w, eta, a, b, c, d, _, _), half = self.mixture, self._half_logs(logs)
        first = eta * (math.log(b / a) / 2 - half - 2 * b / a * half.sinh().square() - LOG_ROOT_2PI).exp()
        return w * first + (1 - w) * self._skew_normal((logs - c) / d) / d

    def _tail(self, logs: Tensor, upper: Tensor) -> Tensor:
        """The probability below each value of log X or, where ``upper`` is 1, above it."""
        (w, _, a, b, c, d, _, tau), half, sign = self.mixture, self._half_logs(logs), 1 - 2 * upper
        root = 2 * math.sqrt(b / a)
        first = log_ndtr(sign * root * half.sinh()).exp() + sign * (2 * b / a + log_ndtr(-root * half.cosh())).exp()
        # The skew-normal part is a bivariate normal probability, here an integral over its whole effective range.
        reach, (nodes, weights) = 9 + abs(min(tau, 0)), self._rule

        def integral(rows: Tensor) -> Tensor:
            end = (rows[:, 1] * (rows[:, 0] - c) / d).clamp(-40, reach)
            length = reach + end.clamp_min(0)
            z = rows[:, 1:] * (end[:, None] - length[:, None] * (1 + nodes) / 2)
            return self._skew_normal(z) @ weights * length

        second = in_chunks(integral, torch.stack([logs, sign], dim=1), len(nodes))
        return (w * first.clamp_min(0) + (1 - w) * second).clamp(max=1)
