"""Normal scores of any continuous distribution, ``z = Φ⁻¹(F(x))``, as a differentiable module.

torch lacks most distribution functions. So the map is tabulated once from the SciPy distribution, each tail through
its own probability, and then runs on any device as a cubic spline.
"""

import math

import numpy as np
import scipy.special
import torch
from torch import Tensor, nn

from torchpce.core.arrays import LOG_ROOT_2PI, FloatArray
from torchpce.inputs.frozen import FrozenDistribution, far_tails, quantile_at_score

#: The score beyond which a tail probability underflows float64.
LAST_SCORE = 37
# The score of a point on a finite bound, where the true one is infinite: a probability of 1e-16.
_BOUND_SCORE = 8.2
_FEWEST_KNOTS = 100


class NormalScores(nn.Module):
    """The map from a distribution's values to standard normal ones, and its inverse.

    The spline runs in a coordinate ``t`` that sends finite bounds to infinity, where the map is nearly straight.

    Attributes:
        t: ``(knots,)`` the spline's knots.
        z: ``(knots,)`` their normal scores.
        slope: ``(knots,)`` ``dz/dt`` there.
    """

    t: Tensor
    z: Tensor
    slope: Tensor

    def __init__(self, distribution: FrozenDistribution, kinks: FloatArray) -> None:
        super().__init__()
        low, high = distribution.support()
        self.low = float(low)
        self.high = float(high)
        lower, median, upper = quantile_at_score(distribution, np.array([-1.0, 0.0, 1.0])).tolist()
        self.centre: float = median
        self.width: float = upper - lower

        x = self._knot_values(distribution, kinks)
        with far_tails():
            # Scores are recomputed, because a quantile near a bound is rounded.
            from_below = scipy.special.ndtri(distribution.cdf(x))
            from_above = -scipy.special.ndtri(distribution.sf(x))
            z = np.where(x <= self.centre, from_below, from_above)
            t = self._straightened(torch.from_numpy(x)).numpy()
            log_dz_dx = distribution.logpdf(x) + z**2 / 2 + LOG_ROOT_2PI
            slope = np.exp(log_dz_dx + self._log_dx_dt(x))

        usable = _usable_knots(t, z, slope)
        edges = np.interp([-_BOUND_SCORE, _BOUND_SCORE], z[usable], x[usable])
        self.low_edge = float(edges[0])
        self.high_edge = float(edges[1])
        self.register_buffer("t", torch.from_numpy(t[usable]), persistent=False)
        self.register_buffer("z", torch.from_numpy(z[usable]), persistent=False)
        self.register_buffer("slope", torch.from_numpy(slope[usable]), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        below = x <= self.low
        x = torch.where(x >= self.high, self.high_edge, x)
        x = torch.where(below, self.low_edge, x)
        t = self._straightened(x)
        # In float32 an edge can round onto its bound.
        t = torch.where(t.isinf(), t.clamp(self.t[0], self.t[-1]), t)
        return _spline(t, self.t, self.z, self.slope)

    def inverse(self, z: Tensor) -> Tensor:
        """Values of the distribution at normal scores."""
        t = _spline(z, self.z, self.t, self.slope.reciprocal())
        if self._has_low and self._has_high:
            span = self.high - self.low
            return torch.where(t < 0, self.low + span * t.sigmoid(), self.high - span * (-t).sigmoid())
        if self._has_low:
            return self.low + t.exp()
        if self._has_high:
            return self.high - (-t).exp()
        return self.centre + self.width * t.sinh()

    @property
    def _has_low(self) -> bool:
        return self.low > -math.inf

    @property
    def _has_high(self) -> bool:
        return self.high < math.inf

    def _knot_values(self, distribution: FrozenDistribution, kinks: FloatArray) -> FloatArray:
        """Rising values inside the support: the kinks, and quantiles on a grid of scores."""
        scores = np.concatenate([np.arange(0, 9, 1 / 128), np.arange(9, LAST_SCORE, 1 / 32)])
        quantiles = quantile_at_score(distribution, np.concatenate([-scores, scores]))
        x = np.unique(np.concatenate([quantiles, kinks]))
        return x[(x > self.low) & (x < self.high)]

    def _straightened(self, x: Tensor) -> Tensor:
        """The coordinate ``t`` of values."""
        if not (self._has_low or self._has_high):
            return ((x - self.centre) / self.width).asinh()
        t = (x - self.low).log() if self._has_low else torch.zeros_like(x)
        if self._has_high:
            t = t - (self.high - x).log()
        return t

    def _log_dx_dt(self, x: FloatArray) -> FloatArray:
        if not (self._has_low or self._has_high):
            return np.log(np.hypot(x - self.centre, self.width))
        return -np.logaddexp(-np.log(x - self.low), -np.log(self.high - x))


def _usable_knots(t: FloatArray, z: FloatArray, slope: FloatArray) -> np.ndarray:
    """Positions of the knots that are finite, and at which both ``t`` and ``z`` rise."""
    finite = np.flatnonzero(np.isfinite(z) & np.isfinite(t) & np.isfinite(slope))
    highest_so_far = np.maximum.accumulate(z[finite])
    rises = (z[finite][1:] > highest_so_far[:-1]) & (np.diff(t[finite]) > 0)
    usable = np.concatenate([finite[:1], finite[1:][rises]])
    if len(usable) < _FEWEST_KNOTS:
        raise ValueError("The distribution function is not continuous and increasing.")
    return usable


def _spline(x: Tensor, knots: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Monotone cubic Hermite interpolation, continued by straight lines."""
    knots = knots.to(x)
    values = values.to(x)
    slopes = slopes.to(x)
    i = (torch.searchsorted(knots, x.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
    step = (knots[i + 1] - knots[i]).clamp_min(torch.finfo(x.dtype).tiny)
    rise = values[i + 1] - values[i]
    # Slopes of at most three times the chord's keep the cubic monotone (Fritsch and Carlson 1980).
    left = (slopes[i] * step).minimum(3 * rise)
    right = (slopes[i + 1] * step).minimum(3 * rise)
    position = (x - knots[i]) / step
    u = position.clamp(0, 1)
    cubic = u * (left + u * (3 * rise - 2 * left - right + u * (left + right - 2 * rise)))
    return values[i] + cubic + (position - u) * rise
