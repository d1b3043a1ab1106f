"""``Empirical``: a distribution from a sample of measurements."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import FloatArray
from torchpce.core.modes import cached_property
from torchpce.inputs.distributions import finite_vector
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.normal_scores import NormalScores
from torchpce.inputs.tabulated import PiecewiseUniform, PointMasses

_MOST_KNOTS = 512
# No sample that stays on one side of 0, or between 0 and one of these, is taken past it.
_CEILINGS = (1.0, 100.0)
# A value has a probability of its own if it has so many repeats, this share of the sample, and this many times the
# repeats of its neighbours. Rounding gives those as many.
_FEWEST_REPEATS = 3
_LEAST_SHARE = 0.05
_OVER_NEIGHBOURS = 3
# Normal scores need a density, so there such a value is this share of the range wide.
_WIDTH = 1e-7


class Empirical(Marginal):
    """A distribution from a sample.

    Its distribution function joins the sample's mid-ranks by straight lines, and reaches half a mean spacing beyond
    the extremes. It never passes 0, nor 1 or 100 for a sample of shares. A value that repeats far more often than
    its neighbours, such as 0 for no rain, keeps its share as a probability of its own.
    """

    #: False for one that a release up to 0.2.0 stored, which knew neither such bounds nor such values.
    keeps_bounds = True

    def __init__(self, values: ArrayLike) -> None:
        x = finite_vector("Empirical's values", values)
        distinct, counts = np.unique(x, return_counts=True)
        low, high = _natural_bounds(distinct) if self.keeps_bounds else (-np.inf, np.inf)
        is_atom = (_stand_out(counts) | (np.isin(distinct, (low, high)) & (counts > 1))) & self.keeps_bounds
        self._atoms = distinct[is_atom]
        if len(distinct) == 1 or is_atom.all():
            super().__init__(PointMasses(distinct, counts / len(x)), "Empirical", {"values": x.tolist()})
            return
        knots, levels = _knots(distinct, counts, is_atom, low, high)
        kinks = np.sort(np.concatenate([knots[1:-1], np.nextafter(self._atoms, -np.inf)]))
        super().__init__(PiecewiseUniform(knots, levels), "Empirical", {"values": x.tolist()}, kinks=kinks)

    @classmethod
    def as_stored(cls, values: ArrayLike) -> Self:
        """Return the distribution that a sample had up to release 0.2.0, whose stored models were fitted in it."""
        marginal = cls.__new__(cls)
        marginal.keeps_bounds = False
        cls.__init__(marginal, values)
        return marginal

    @cached_property
    def scores(self) -> NormalScores:
        knots = self.law.knots.copy()
        for place in np.flatnonzero(np.diff(knots) == 0):
            is_last = place == len(knots) - 2
            knots[place + (not is_last)] += -self._width if is_last else self._width
        return NormalScores(PiecewiseUniform(knots, self.law.levels), knots[1:-1])  # type: ignore[arg-type]

    def from_scores(self, scores: Tensor) -> Tensor:
        x = super().from_scores(scores)
        for atom in self._atoms.tolist():
            x = x.masked_fill((x - atom).abs() <= 2 * self._width, atom)
        return x

    def levels(self, x: FloatArray) -> FloatArray:
        levels = np.array(super().levels(x))
        rng = np.random.default_rng(len(self.parameters["values"]))
        for atom in () if self.is_discrete else self._atoms:  # Its repeats are spread evenly over its probability.
            rows = np.flatnonzero(x == atom)
            share = self.law.cdf(atom) - self.law.cdf(np.nextafter(atom, -np.inf))
            levels[rows] -= share * (rng.permutation(len(rows)) + 0.5) / max(len(rows), 1)
        return levels

    @property
    def _width(self) -> float:
        return _WIDTH * (self.support[1] - self.support[0])


def _natural_bounds(distinct: FloatArray) -> tuple[float, float]:
    if distinct[0] < 0:
        return -np.inf, 0.0 if distinct[-1] <= 0 else np.inf
    return 0.0, next((ceiling for ceiling in _CEILINGS if distinct[-1] <= ceiling), np.inf)


def _stand_out(counts: np.ndarray) -> np.ndarray:
    """Return which values repeat far more often than most of their four neighbours."""
    is_frequent = counts >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())
    for place in np.flatnonzero(is_frequent):
        neighbours = [*counts[max(place - 2, 0) : place], *counts[place + 1 : place + 3]]
        is_frequent[place] = counts[place] >= _OVER_NEIGHBOURS * np.quantile(neighbours or [0], 0.75)
    return is_frequent


def _knots(
    distinct: FloatArray, counts: np.ndarray, is_atom: np.ndarray, low: float, high: float
) -> tuple[FloatArray, FloatArray]:
    """Return the values and the levels of the distribution function's corners. An atom has two."""
    above = counts.cumsum()
    corners = []
    for place in np.union1d(_knot_positions(len(distinct)), np.flatnonzero(is_atom)):
        shares = (1.0, 0.0) if is_atom[place] else (0.5,)
        corners += [(distinct[place], (above[place] - share * counts[place]) / above[-1]) for share in shares]
    margin = (distinct[-1] - distinct[0]) / (len(distinct) - 1) / 2
    first = distinct[0] - margin if distinct[0] - margin >= low else (distinct[0] + low) / 2
    last = distinct[-1] + margin if distinct[-1] + margin <= high else (distinct[-1] + high) / 2
    if not is_atom[0]:
        corners[: int(first == distinct[0])] = [(first, 0.0)]
    if not is_atom[-1]:
        corners[len(corners) - int(last == distinct[-1]) :] = [(last, 1.0)]
    knots, levels = np.array(corners).T
    return knots.copy(), levels.copy()


def _knot_positions(count: int) -> np.ndarray:
    """Which of so many sorted values become knots. Many are thinned in the middle, where lines lose the least."""
    if count <= _MOST_KNOTS:
        return np.arange(count)
    shares = (1 - np.cos(np.linspace(0, np.pi, _MOST_KNOTS))) / 2
    positions = (shares * (count - 1)).round().astype(int)
    return np.unique(positions)
