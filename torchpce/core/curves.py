"""Any function of one number as a table of cubics, in the steps of a graph."""

from collections.abc import Callable

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.graph import Value

# Where each interval is sampled: Chebyshev points, which keep clear of a kink at its ends.
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


def tabulated(x: Value, function: Callable[[FloatArray], FloatArray], knots: FloatArray) -> Value:
    """A function that maps ``(k, width)`` values column by column: between rising ``knots``, and straight beyond."""
    starts = knots[:-1]
    steps = np.diff(knots)
    points = (starts[:, None] + steps[:, None] * _NODES).reshape(-1, 1)
    values = function(np.repeat(points, x.width, axis=1)).reshape(len(starts), len(_NODES), x.width)
    cubics = np.einsum("pn,inw->pwi", np.linalg.inv(np.vander(_NODES, increasing=True)), values)

    inside = x.clip(knots[0], knots[-1])
    interval = _interval_of(inside, starts)
    t = (inside - interval.lookup(starts)) * interval.lookup(1 / steps)
    entry = interval + len(starts) * np.arange(x.width)
    result = entry.lookup(cubics[3])
    for power in (2, 1, 0):
        result = result * t + entry.lookup(cubics[power])
    beyond = x - inside
    first_slopes = cubics[1, :, 0] / steps[0]
    last_slopes = np.arange(4) @ cubics[:, :, -1] / steps[-1]
    return result + beyond.elementwise("minimum", 0) * first_slopes + beyond.elementwise("maximum", 0) * last_slopes


def _interval_of(x: Value, starts: FloatArray) -> Value:
    """The last start that each entry has reached, by bisection. NaN gives the first."""
    size = 2 ** int(np.ceil(np.log2(max(len(starts), 2))))
    padded = np.pad(starts, (0, size - len(starts)), constant_values=np.finfo(float).max)
    interval = x.elementwise("at_least", padded[size // 2]) * (size // 2)
    for step in 2 ** np.arange(int(np.log2(size)) - 2, -1, -1):
        interval = interval + x.elementwise("at_least", (interval + step).lookup(padded)) * step
    return interval
