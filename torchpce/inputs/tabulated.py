"""Distributions given by a table, with the methods of a frozen SciPy distribution that a marginal needs."""

import numpy as np

from torchpce.core.arrays import FloatArray


class PointMasses:
    """Probabilities on a sorted set of distinct values."""

    def __init__(self, values: FloatArray, probabilities: FloatArray) -> None:
        self.values = values
        self.probabilities = probabilities / probabilities.sum()
        # Each tail is summed from its own end, so that small probabilities keep their digits.
        self._below = np.concatenate([[0.0], self.probabilities.cumsum()])
        self._above = np.concatenate([[0.0], self.probabilities[::-1].cumsum()])

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    def std(self) -> float:
        squares = (self.values - self.mean()) ** 2
        return float(np.sqrt(squares @ self.probabilities))

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._below[np.searchsorted(self.values, x, side="right")]

    def ppf(self, p: FloatArray) -> FloatArray:
        return self.values[np.searchsorted(self._below[1:-1], p)]

    def isf(self, p: FloatArray) -> FloatArray:
        places_from_top = np.searchsorted(self._above[1:-1], p, side="right")
        return self.values[::-1][places_from_top]


class PiecewiseUniform:
    """The distribution whose distribution function joins ``(knots, levels)`` by straight lines. A knot may repeat."""

    def __init__(self, knots: FloatArray, levels: FloatArray) -> None:
        self.knots = knots
        self.levels = levels

    def support(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    def mean(self) -> float:
        masses = np.diff(self.levels)
        return float(masses @ (self.knots[1:] + self.knots[:-1]) / 2)

    def std(self) -> float:
        masses = np.diff(self.levels)
        offsets = (self.knots[1:] + self.knots[:-1]) / 2 - self.mean()
        variances_within = np.diff(self.knots) ** 2 / 12
        return float(np.sqrt(masses @ (offsets**2 + variances_within)))

    def logpdf(self, x: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            log_heights = np.log(np.diff(self.levels) / np.diff(self.knots))
        with_outside = np.pad(log_heights, 1, constant_values=-np.inf)
        return with_outside[np.searchsorted(self.knots, x)]

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.interp(x, self.knots, self.levels)

    def sf(self, x: FloatArray) -> FloatArray:
        return np.interp(-np.asarray(x), -self.knots[::-1], 1 - self.levels[::-1])

    def ppf(self, p: FloatArray) -> FloatArray:
        return np.interp(p, self.levels, self.knots)

    def isf(self, p: FloatArray) -> FloatArray:
        return np.interp(p, 1 - self.levels[::-1], self.knots[::-1])
