"""Which input to tighten against a limit. Sobol' indices rank the inputs by variance, and a tail may differ."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import check_count, check_number
from torchpce.expansion import Expansion
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.sampled_output import SampledOutput
from torchpce.statistics.subset_simulation import tail_of_mean

if TYPE_CHECKING:
    import pandas

_LEAST_TAIL = 1e-16


class _Failures(NamedTuple):
    """``(n, d)`` points beyond the limit, and ``(n,)`` weights that sum to its probability."""

    x: FloatArray
    weights: FloatArray


@torch.no_grad()
def tightening(
    expansion: Expansion | Analysis,
    threshold: float,
    *,
    below: bool = False,
    most: int = 3,
    output: str | int | None = None,
) -> "pandas.DataFrame":
    """What ``P(Y > threshold)`` would be if one input varied half as much, for the inputs that are likeliest to help.

    Those are the continuous inputs that lie furthest out where the limit is crossed. Each in turn is moved halfway to
    its median, which halves its standard deviation. The results are sampled from the prediction, and have no interval.

    Args:
        expansion: The expansion.
        threshold: The limit.
        below: Whether failure is ``Y < threshold``.
        most: How many inputs to try.
        output: Which output, if there are several.

    Returns:
        A data frame with a row for each input, the best one first. ``probability`` is the new probability. ``high`` is
        the share of today's failures in which the input is above its median. It has no rows if no failure was found.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"load": tp.Normal(0, 4), "strength": tp.Normal(0, 3)})
        >>> margin = tp.project(lambda X: 8 + X[:, 1] - X[:, 0], inputs, degree=1)
        >>> tp.statistics.tightening(margin, 0, below=True)["probability"].round(2).to_dict()
        {'load': 0.01, 'strength': 0.03}
    """
    import pandas

    analysis = Analysis.of(expansion)
    inputs = analysis.inputs
    sign = -1.0 if below else 1.0
    limit = sign * check_number("threshold", threshold)
    count = check_count("most", most)
    ((_, sampled),) = analysis.sampled_groups([analysis.outputs.index(output)])
    failures_of = partial(_failures, sampled, sign, limit)

    today = failures_of(inputs.from_scores)
    names = []
    rows = []
    for i in _furthest_out(inputs, today)[:count]:
        median = float(inputs[i].icdf(0.5))
        tightened = failures_of(partial(_halfway_to, median, i, inputs))
        high_share = np.average(today.x[:, i] > median, weights=today.weights)
        names.append(inputs.names[i])
        rows.append([tightened.weights.sum(), high_share])
    frame = pandas.DataFrame(rows, pandas.Index(names, name="input"), ["probability", "high"], dtype=float)
    return frame.sort_values("probability", kind="stable")


def _failures(output: SampledOutput, sign: float, limit: float, to_points: Callable[[Tensor], Tensor]) -> _Failures:
    """Where ``sign * y`` exceeds the limit."""
    samples, x = tail_of_mean(output, sign, lambda cut, _: cut > limit, to_points)
    has_failed = to_numpy(output.to_compare(samples.y, sign)[:, 0]) > limit
    weights = to_numpy(samples.weights[:, 0] / samples.weights.sum())
    return _Failures(to_numpy(x)[has_failed], weights[has_failed])


def _furthest_out(inputs: Inputs, failures: _Failures) -> list[int]:
    """The continuous inputs, from the largest mean square of their normal score among the failures."""
    if not len(failures.x):
        return []
    mean_squares = {}
    for i, marginal in enumerate(inputs.marginals):
        if not marginal.is_discrete:
            levels = marginal.cdf(failures.x[:, i]).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
            mean_squares[i] = np.average(scipy.special.ndtri(levels) ** 2, weights=failures.weights)
    return sorted(mean_squares, key=lambda i: -mean_squares[i])


def _halfway_to(centre: float, column: int, inputs: Inputs, scores: Tensor) -> Tensor:
    """The points at ``(..., d)`` normal scores, with one input moved halfway to a centre."""
    x = inputs.from_scores(scores).clone()
    x[..., column] = (x[..., column] + centre) / 2
    return x
