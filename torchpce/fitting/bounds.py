"""Floors and ceilings: a least or greatest output that several runs reach exactly, and none passes."""

import math

import numpy as np

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.expansion.model import UNBOUNDED
from torchpce.fitting.runs import Runs

_FEWEST_TIES = 3
# Rounding ties other values too. A bound is reached this many times as often as any of those.
_OVER_OTHER_TIES = 2
# A grid ties outputs that have no bound. Runs at a real one take several values of each continuous input.
_ENOUGH_VALUES = 5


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
