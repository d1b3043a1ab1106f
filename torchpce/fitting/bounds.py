"""Values that an output takes exactly: a floor or a ceiling, or evenly spaced ones, as a count has."""

import math

import numpy as np
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.expansion.model import UNBOUNDED
from torchpce.fitting.runs import Runs

_FEWEST_TIES = 3
# Rounding ties other values too. A bound is reached this many times as often as any of those.
_OVER_OTHER_TIES = 2
# A grid ties outputs that have no bound. Runs at a real one take several values of each continuous input.
_ENOUGH_VALUES = 5
# A fit of discrete inputs that errs by less than this share of the spread only differs from a value by rounding.
_NEARLY_EXACT = 1e-3


def output_bounds(runs: Runs) -> FloatArray:
    """``(2, m)`` each column's floor and ceiling, infinite where it has none."""
    y = to_numpy(runs.y)
    bounds = np.repeat(np.array(UNBOUNDED)[:, None], y.shape[1], axis=1)
    if runs.outputs.complex or runs.are_probes:
        return bounds
    if runs.outliers is not None:
        y = np.where(to_numpy(runs.outliers), np.nan, y)
    ties = np.maximum((y == np.nanmin(y, axis=0)).sum(axis=0), (y == np.nanmax(y, axis=0)).sum(axis=0))
    for column in np.flatnonzero((ties >= _FEWEST_TIES) & ~to_numpy(runs.constant)):
        bounds[:, column] = column_bounds(runs, y[:, column])
    return bounds


def column_bounds(runs: Runs, y: FloatArray) -> tuple[float, float]:
    """The floor and the ceiling of ``(n,)`` values at the runs, in which NaN stands for no value."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    needed = max(_FEWEST_TIES, _OVER_OTHER_TIES * counts[1:-1].max(initial=0))
    is_continuous = [not marginal.is_discrete for marginal in runs.inputs.marginals]
    x = to_numpy(runs.x)[:, is_continuous]

    def is_bound(place: int) -> bool:
        if counts[place] < needed or len(values) < 2:
            return False
        value_counts = 1 + (np.diff(np.sort(x[y == values[place]], axis=0), axis=0) > 0).sum(axis=0)
        return bool((value_counts >= min(_ENOUGH_VALUES, counts[place] // 2 + 1)).all())

    return float(values[0]) if is_bound(0) else -math.inf, float(values[-1]) if is_bound(-1) else math.inf


def _lattice(x: FloatArray, y: FloatArray) -> tuple[float, float]:
    """Return one value and the step of ``(n,)`` outputs that are whole steps apart, given the continuous inputs."""
    ascending = np.sort(y)
    is_new = np.diff(ascending, prepend=-np.inf) > 1e-9 * np.ptp(y)
    values, counts = ascending[is_new], np.diff(np.flatnonzero(is_new), append=len(y))
    if not x.size and (y == y.round()).all() and len(values) > 1:
        return float(values[0]), 1.0
    has_repeats = (counts > 1).sum() >= max(2, len(values) / 2) and len(values) <= len(y) / (3 if x.size else 2)
    if not has_repeats or any(len(np.unique(column)) <= len(y) / 2 for column in x.T):  # A grid ties any output.
        return 0.0, 0.0
    step = np.diff(values).min()
    multiples = (values - values[0]) / step
    is_even = np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6)
    return (float(values[0]), float(step)) if is_even else (0.0, 0.0)


def output_lattices(runs: Runs, residuals: Tensor) -> FloatArray | None:
    """``(3, m)`` each column's origin and step or 0, and how near a prediction must be to count as such a value."""
    if runs.outputs.complex or runs.are_probes:
        return None
    y = to_numpy(runs.y)
    x = to_numpy(runs.x)[:, [not marginal.is_discrete for marginal in runs.inputs.marginals]]
    origins, steps = np.array([_lattice(x, column) for column in y.T]).T
    errors = np.abs(to_numpy(residuals)).max(axis=0)
    slacks = np.where((not x.size) & (errors < _NEARLY_EXACT * y.std(axis=0)), 3 * errors, 0.0)
    return np.stack([origins, steps, np.where(steps > 0, 1e-6 * steps, slacks)])
