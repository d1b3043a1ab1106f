"""Normal scores of any continuous law, ``z = Φ⁻¹(F(x))``, as a differentiable module.

torch lacks most distribution functions. So the map is tabulated once from the SciPy law, each tail through
its own probability, and then runs on any device as a cubic spline.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor, nn

#: The score beyond which a tail probability underflows float64.
LAST_SCORE = 37
# The score of a point on a finite bound, where the true one is infinite: a probability of 1e-16.
_BOUND_SCORE = 8.2


@contextmanager
def far_tails() -> Iterator[None]:
    """Silence SciPy where we probe tails on purpose, and drop whatever fails."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def quantile_at_score(law: Any, z: np.ndarray) -> np.ndarray:
    """``F⁻¹(Φ(z))``, without rounding the upper tail's probability to 1. NaN where SciPy can't find it."""
    x = np.full(z.shape, np.nan)
    tail = scipy.special.ndtr(-np.abs(z))
    with far_tails():
        for side, quantile in ((z <= 0, law.ppf), (z > 0, law.isf)):
            for band in (tail >= 1e-9, (tail < 1e-9) & (tail >= 1e-17), tail < 1e-17):
                try:
                    x[side & band] = quantile(tail[side & band])
                except (ArithmeticError, RuntimeError, ValueError):  # A root search gave up.
                    break
    return x


class NormalScores(nn.Module):
    """The map from a law's values to standard normal ones, and its inverse.

    The spline runs in a coordinate that sends finite bounds to infinity, where the map is nearly straight.
    """

    t: Tensor
    z: Tensor
    slope: Tensor

    def __init__(self, law: Any, kinks: np.ndarray) -> None:
        super().__init__()
        self.low, self.high = map(float, law.support())
        lower, self.centre, upper = quantile_at_score(law, np.array([-1.0, 0.0, 1.0])).tolist()
        self.width = upper - lower
        half = np.concatenate([np.arange(0, 9, 1 / 128), np.arange(9, LAST_SCORE, 1 / 32)])
        x = quantile_at_score(law, np.concatenate([-half, half]))
        x = np.unique(np.concatenate([x, kinks]))
        x = x[(x > self.low) & (x < self.high)]
        with far_tails():
            # Scores are recomputed, because a quantile near a bound is rounded.
            z = np.where(x <= self.centre, scipy.special.ndtri(law.cdf(x)), -scipy.special.ndtri(law.sf(x)))
            t = self._straighten(torch.from_numpy(x)).numpy()
            slope = np.exp(law.logpdf(x) + z**2 / 2 + math.log(2 * math.pi) / 2 + self._log_stretch(x))
        keep = np.isfinite(z) & np.isfinite(t) & np.isfinite(slope)
        x, t, z, slope = x[keep], t[keep], z[keep], slope[keep]
        keep = np.concatenate([[True], (z[1:] > np.maximum.accumulate(z)[:-1]) & (np.diff(t) > 0)])
        if len(z) < 100 or keep.sum() < 100:
            raise ValueError("The law's distribution function is not continuous and increasing.")
        self.edges = np.interp([-_BOUND_SCORE, _BOUND_SCORE], z[keep], x[keep]).tolist()
        for name, values in (("t", t), ("z", z), ("slope", slope)):
            self.register_buffer(name, torch.from_numpy(values[keep]), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.where(x <= self.low, self.edges[0], torch.where(x >= self.high, self.edges[1], x))
        t = self._straighten(x)
        # In float32 an edge can round onto its bound.
        t = torch.where(t.isinf(), t.clamp(self.t[0], self.t[-1]), t)
        return _spline(t, self.t, self.z, self.slope)

    def inverse(self, z: Tensor) -> Tensor:
        """Values of the law at normal scores."""
        t = _spline(z, self.z, self.t, self.slope.reciprocal())
        if self.low > -math.inf and self.high < math.inf:
            span = self.high - self.low
            return torch.where(t < 0, self.low + span * t.sigmoid(), self.high - span * (-t).sigmoid())
        if self.low > -math.inf:
            return self.low + t.exp()
        return self.high - (-t).exp() if self.high < math.inf else self.centre + self.width * t.sinh()

    def _straighten(self, x: Tensor) -> Tensor:
        if self.low == -math.inf and self.high == math.inf:
            return ((x - self.centre) / self.width).asinh()
        t = (x - self.low).log() if self.low > -math.inf else torch.zeros_like(x)
        return t - (self.high - x).log() if self.high < math.inf else t

    def _log_stretch(self, x: np.ndarray) -> np.ndarray:
        """``log dx/dt``."""
        if self.low == -math.inf and self.high == math.inf:
            return np.log(np.hypot(x - self.centre, self.width))
        return -np.logaddexp(-np.log(x - self.low), -np.log(self.high - x))


def _spline(x: Tensor, knots: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Monotone cubic Hermite interpolation, continued by straight lines."""
    knots, values, slopes = knots.to(x), values.to(x), slopes.to(x)
    i = (torch.searchsorted(knots, x.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
    step = (knots[i + 1] - knots[i]).clamp_min(torch.finfo(x.dtype).tiny)
    rise = values[i + 1] - values[i]
    # Slopes of at most three times the chord's keep the cubic monotone (Fritsch and Carlson 1980).
    left, right = ((slopes[j] * step).minimum(3 * rise) for j in (i, i + 1))
    s = (x - knots[i]) / step
    u = s.clamp(0, 1)
    cubic = u * (left + u * (3 * rise - 2 * left - right + u * (left + right - 2 * rise)))
    return values[i] + cubic + (s - u) * rise
