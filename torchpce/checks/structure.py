"""Whether the design can show curvature and interactions, and whether left-out runs stand for new points."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from torchpce.checks.design import Design, add_runs
from torchpce.checks.finding import Finding
from torchpce.core.errors import listing
from torchpce.inputs.dependence import standard_columns
from torchpce.inputs.near_copies import probability_levels

# The chance that a random design fails one of the tests.
_CHANCE = 1e-3
# A continuous input with up to this many values has few, if the runs repeat them.
_MOST_LEVELS = 8
# Values within this share of the runs' range of probability are one level.
_LEVEL_WIDTH = 0.01
# A product of two inputs is hidden if a plane leaves less than this share of its usual variance.
_HIDDEN_PRODUCT = 0.02
# Runs are clustered if typical points are this much farther from a run than three quarters of the runs are.
_CLUSTERED = 1.6
_FEWEST_FOR_CLUSTERS = 20
_PROBES = 128


def few_levels(design: Design) -> Iterator[Finding]:
    """Continuous inputs at a few values each, as in factorial designs and grids."""
    n = len(design)
    width = _LEVEL_WIDTH * min(1, (n / _FEWEST_FOR_CLUSTERS) ** 3)  # Among few runs, chance would join some.
    counts = {i: _level_count(design.levels[:, i], width) for i in design.continuous}
    few = {i: count for i, count in counts.items() if 1 < count <= min(_MOST_LEVELS, n - 2, 2 * n / 3)}
    if not few:
        return
    names = design.names(list(few))
    most = max(few.values())
    if most == 2:
        values = "only 2 values. Two levels show no curvature"
    else:
        values = f"only {most} values or fewer. Nothing shows what the output does between those levels"
    message = (
        f"In the runs, {listing(names)} {'take' if len(names) > 1 else 'takes'} {values}, so the mean, the variance "
        "and the indices may be wrong however well the runs are fitted. If no other values occur, declare a discrete "
        f"distribution. Otherwise {add_runs()}."
    )
    yield Finding("few_levels", message, names)


def _level_count(levels: np.ndarray, width: float) -> int:
    """How many narrow intervals cover the values, or one more than ``_MOST_LEVELS``."""
    ascending = np.sort(levels)
    step = width * (ascending[-1] - ascending[0])
    start = 0
    count = 0
    while start < len(ascending) and count <= _MOST_LEVELS:
        start = int(np.searchsorted(ascending, ascending[start] + step, side="right"))
        count += 1
    return count


def hidden_interactions(design: Design) -> Iterator[Finding]:
    """Pairs of inputs whose product is a plane at the runs, as when they change one at a time."""
    design = design.sampled
    n = len(design)
    z = standard_columns(design.levels) * n**0.5
    if n < 5 or z.shape[1] < 2:
        return
    correlations = z.T @ z / n
    with_left = (z**2).T @ z / n
    with_right = with_left.T
    determinants = 1 - correlations**2
    explained = (with_left**2 + with_right**2 - 2 * correlations * with_left * with_right) / determinants.clip(1e-9)
    unexplained = (z**2).T @ z**2 / n - correlations**2 - explained
    varies = correlations.diagonal() > 0.5
    is_pair = varies & varies[:, None] & (determinants > 1e-6)
    most = min(_HIDDEN_PRODUCT, (_CHANCE / z.shape[1] ** 2) ** (2 / (n - 3)) / n)
    is_hidden = is_pair & (unexplained < max(most, 1e-12))
    if not is_hidden[np.ix_(design.continuous, range(z.shape[1]))].any():
        return
    names = design.names(np.flatnonzero(is_hidden.any(axis=1)))
    pairs = "the inputs are" if is_hidden.sum() == len(names) * (len(names) - 1) else "some pairs are"
    message = (
        f"Among {listing(names)}, {pairs} changed only one at a time, so the runs show no interaction there. Any "
        "such interaction is missing from the variance, the tails and the indices, and an input that acts only with "
        f"another seems to have no effect. To vary them together, {add_runs()}."
    )
    yield Finding("no_interactions", message, names)


def clusters(design: Design) -> Iterator[Finding]:
    """Runs that lie much nearer to each other than to typical points, whatever the pattern."""
    design = design.sampled
    if len(design) < _FEWEST_FOR_CLUSTERS or not design.continuous:
        return
    probes = np.random.default_rng(0).random((_PROBES, len(design.continuous)))
    if design.inputs.correlated:
        points = design.inputs.sample(_PROBES, random_state=0).numpy()
        probes = probability_levels(design.inputs, points)[:, design.continuous]
    levels = np.unique(design.levels[:, design.continuous], axis=0)
    if len(levels) < _FEWEST_FOR_CLUSTERS:
        return
    typical = np.median(cdist(probes, levels).min(axis=1))
    tested = levels[:: max(1, len(levels) // (2 * _PROBES))]
    between_runs = np.quantile(np.partition(cdist(tested, levels), 1, axis=1)[:, 1], 0.75)
    if typical < _CLUSTERED * between_runs:
        return
    message = (
        f"The runs lie in clusters or along lines: a typical point is {typical / between_runs:.2g} times as far from "
        "the nearest run as most runs are from each other. So the error on runs left out is too small, and the "
        f"intervals may be too narrow. To fill the space between them, {add_runs()}."
    )
    yield Finding("clusters", message, design.names(design.continuous))
