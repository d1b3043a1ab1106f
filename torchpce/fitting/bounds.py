"""Floors and ceilings: a least or greatest output that several runs reach exactly, and none passes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, safe_sqrt, to_numpy
from torchpce.fitting.runs import Runs

_FEWEST_TIES = 3
# Rounding ties other values too. A bound is reached this many times as often as any of those.
_OVER_OTHER_TIES = 2
# A grid ties outputs that have no bound. Runs at a real one take several values of each continuous input.
_ENOUGH_VALUES = 5
# A bound that is this many standard deviations away is as good as infinitely far.
_FAR = 8.0

#: The floor and the ceiling of an output that has neither.
UNBOUNDED = (-math.inf, math.inf)


def output_bounds(runs: Runs) -> FloatArray:
    """``(2, m)`` each column's floor and ceiling, infinite where it has none."""
    y = to_numpy(runs.y)
    bounds = np.repeat(np.array(UNBOUNDED)[:, None], y.shape[1], axis=1)
    if runs.outputs.complex:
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


def censored_moments(means: Tensor, variances: Tensor, floor: float, ceiling: float) -> tuple[Tensor, Tensor]:
    """The mean and the variance of normal variables that are cut off at the bounds."""
    stds = safe_sqrt(variances).clamp_min(1e-100)
    nearest = means.clamp(floor, ceiling)
    low = (((floor - means) if math.isfinite(floor) else -_FAR * stds) / stds).clamp(-_FAR, _FAR)
    high = (((ceiling - means) if math.isfinite(ceiling) else _FAR * stds) / stds).clamp(-_FAR, _FAR)
    centre = torch.zeros_like(low).clamp(low, high)
    below = torch.special.ndtr(low)
    above = torch.special.ndtr(-high)
    low_density, high_density = (-torch.stack([low, high]).square() / 2).exp() / math.sqrt(2 * math.pi)
    first = low * below + high * above + low_density - high_density
    inner_square = 1 - below - above + low * low_density - high * high_density
    second = low.square() * below + high.square() * above + inner_square
    return nearest + stds * (first - centre), variances * (second - first.square()).clamp_min(0)
