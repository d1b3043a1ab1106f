"""Checks that runs, and points to predict at, agree with the inputs' distributions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.arrays import first_true
from torchpce.core.errors import ExtrapolationWarning, InputWarning, listing, warn
from torchpce.inputs.marginal import Marginal

# How far past a bound a value may lie, as a share of the distribution's width: tables round their numbers.
_ROUNDING = 5e-4
# Normal scores in an open tail. Both are among a marginal's landmarks.
_UNLIKELY_SCORE = 6
_IMPOSSIBLE_SCORE = 12
# A reduction over short rows is not vectorised, so this many rows at a time count as one.
_FOLD = 64


@dataclass(slots=True)
class _Column:
    """One input's ``(n,)`` values in a table's rows from ``start``, with their extremes."""

    name: str
    marginal: Marginal
    values: Tensor
    low: float
    high: float
    start: int

    def outside(self, score: int) -> Tensor | None:
        """Which values are off the support, or past a normal ``score`` in an open tail; ``None`` if none is."""
        if self.marginal.is_discrete:
            strays = _strays(self.marginal, self.values)
            return strays if strays.any() else None
        first, last = _accepted_range(self.marginal, score)
        if self.low < first or self.high > last:
            return (self.values < first) | (self.values > last)
        return None

    def complaint(self, bad: Tensor, noun: str) -> str:
        """A sentence on the values that a mask marks."""
        row = first_true(bad)
        return (
            f"{self.name}: {int(bad.sum())} of {len(self.values)} {noun} lie outside {self.marginal}; "
            f"the first is {float(self.values[row]):.6g}, in row {self.start + row}."
        )


def check_finite(X: Tensor, names: Sequence[str], start: int = 0) -> None:
    """Refuse NaN and infinity. ``X`` is a table's rows from ``start``."""
    if X.sum().isfinite():
        return
    bad = ~X.isfinite()
    if not bad.any():  # Only the sum overflowed.
        return
    bad_rows = bad.any(dim=1)
    row = first_true(bad_rows)
    raise ValueError(
        f"X has NaN or infinity in {int(bad_rows.sum())} of {len(X)} rows; the first is row {start + row}, "
        f"input {names[first_true(bad[row])]}. Every input needs a value in every row."
    )


def check_runs(X: Tensor, names: Sequence[str], marginals: Sequence[Marginal]) -> None:
    """Refuse ``(n, d)`` runs that the distributions can't have produced, and warn of a design that misses them."""
    remote = []
    narrow = []
    for column in _columns(X, names, marginals):
        unlikely = column.outside(_UNLIKELY_SCORE)
        if unlikely is not None:
            # Designs may place a few runs far out in a tail, but not most of them.
            most_are_unlikely = unlikely.double().mean() > 0.5
            refused = unlikely if most_are_unlikely else column.outside(_IMPOSSIBLE_SCORE)
            if refused is not None:
                raise ValueError(f"{column.complaint(refused, 'runs')} Check the units, or widen the distribution.")
            remote.append(column.complaint(unlikely, "runs"))
        if len(X) >= 10 and column.high - column.low < 0.5 * _central_width(column.marginal):
            narrow.append(f"{column.name} (from {column.low:.6g} to {column.high:.6g} under {column.marginal})")
    if remote:
        warn(f"{remote[0]} Runs so far out in a tail can spoil the fit.", InputWarning)
    if narrow:
        warn(
            f"The runs cover only a small part of the distribution of {listing(narrow, 3)}. The statistics "
            "rest on extrapolation. Check the units and the distribution, or add runs.",
            InputWarning,
        )


def check_points(X: Tensor, names: Sequence[str], marginals: Sequence[Marginal], start: int = 0) -> None:
    """Warn once if ``(n, d)`` points lie outside the distributions, and refuse those that have no germ."""
    first_complaint = None
    for column in _columns(X, names, marginals, start):
        germ = column.marginal.germ()
        if germ.route == "log" and column.low <= germ.origin:
            complaint = column.complaint(column.values <= germ.origin, "points")
            raise ValueError(f"{complaint} The surrogate is defined only above {germ.origin:g}.")
        if first_complaint is None:
            outside = column.outside(_UNLIKELY_SCORE)
            if outside is not None:
                first_complaint = column.complaint(outside, "points")
    if first_complaint:
        warn(f"{first_complaint} Predictions there are extrapolations.", ExtrapolationWarning)


def nearest_value(marginal: Marginal, x: Tensor) -> Tensor:
    """The values of a discrete distribution that are closest to ``x``."""
    values = torch.from_numpy(marginal.law.values).to(x)
    midpoints = (values[1:] + values[:-1]) / 2
    return values[torch.searchsorted(midpoints, x.detach().contiguous())]


def _columns(X: Tensor, names: Sequence[str], marginals: Sequence[Marginal], start: int = 0) -> list[_Column]:
    """The columns of ``(n, d)`` values, which must be finite."""
    if not len(X):
        return []
    X = X.detach()
    extremes = _extremes(X)
    if not extremes.isfinite().all():
        check_finite(X, names, start)
    lows, highs = extremes.tolist()
    entries = zip(names, marginals, lows, highs, strict=True)
    return [_Column(name, marginal, X[:, i], low, high, start) for i, (name, marginal, low, high) in enumerate(entries)]


def _extremes(X: Tensor) -> Tensor:
    """``(2, d)`` the lowest and the highest value in each column."""
    folded_rows = len(X) // _FOLD * _FOLD
    candidates = [X[folded_rows:]]
    if folded_rows:
        folded = X[:folded_rows].reshape(-1, _FOLD * X.shape[1])
        candidates.append(folded.amin(dim=0).view(_FOLD, -1))
        candidates.append(folded.amax(dim=0).view(_FOLD, -1))
    rows = torch.cat(candidates)
    return torch.stack([rows.amin(dim=0), rows.amax(dim=0)])


def _strays(marginal: Marginal, x: Tensor) -> Tensor:
    """Which of ``x`` are further from a discrete distribution's values than rounding explains."""
    values = marginal.law.values
    gaps = values[1:] - values[:-1]
    spacing = gaps.min() if len(gaps) else (abs(marginal.support[0]) or 1e-9)
    nearest = nearest_value(marginal, x)
    slack = 1e-6 * nearest.abs() + _ROUNDING * spacing
    return (x - nearest).abs() > slack


def _accepted_range(marginal: Marginal, score: int) -> tuple[float, float]:
    """A continuous distribution's bounds, widened for rounding. An open tail ends at a normal ``score``."""
    low, high = marginal.support
    germ = marginal.germ()
    is_logarithmic = germ.route == "log"
    width = high - low if marginal.is_bounded else _central_width(marginal)
    margin = _ROUNDING * width

    if low == -math.inf or (is_logarithmic and low == germ.origin):
        first = marginal.landmarks[-score]
    elif is_logarithmic:  # A log-uniform distribution's lower bound can be far smaller than its width.
        first = low - _ROUNDING * (low - germ.origin)
    else:
        first = low - margin
    last = high + margin if high < math.inf else marginal.landmarks[score]
    return first, last


def _central_width(marginal: Marginal) -> float:
    """The distance between the values at normal scores of -1 and 1."""
    return marginal.landmarks[1] - marginal.landmarks[-1]
