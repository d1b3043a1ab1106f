"""Whether the runs reach all of each input's distribution.

Runs need not follow that distribution: weighted and proposed designs don't. They only must leave no sizeable part of it
empty, or nearly so. Each test asks for a large effect, and for one that a random design would seldom show.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from torchpce.checks.design import Design, add_runs
from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.inputs import Categorical
from torchpce.inputs.tabulated import PointMasses

# The chance that a random design fails one of the tests, in any input.
_CHANCE = 0.001
# The probability that may lie outside the runs' range, or on values that no run has.
_MOST_MISSED = 0.05
# A part of the distribution is thin if it has less than this share of the runs that are due to it.
_THIN = 1 / 3
_WIDEST_GAP = 0.2
# The parts that are looked at, as ranges of probability: the two ends, and the middle.
_PARTS = np.array(
    [(0, end) for end in (0.1, 0.2, 0.35, 0.5, 0.7)]
    + [(1 - end, 1) for end in (0.1, 0.2, 0.35, 0.5, 0.7)]
    + [(0.1, 0.9)]
)
_MOST_DESCRIBED = 3


class _Shortfall(NamedTuple):
    """A kind of finding, the place of an input, and a clause on it."""

    kind: str
    place: int
    clause: str


def coverage_findings(design: Design) -> Iterator[Finding]:
    """One finding for the inputs whose range the runs miss, and one for those in which they are spread otherwise."""
    chance = _CHANCE / len(design.inputs)
    found = [_shortfall(design, i, chance) for i in range(len(design.inputs))]
    openings = {"range": "The runs miss part of", "distribution": "The runs do not follow"}
    for kind, opening in openings.items():
        shortfalls = [each for each in found if each is not None and each.kind == kind]
        if not shortfalls:
            continue
        names = design.names([each.place for each in shortfalls])
        clauses = "; ".join(each.clause for each in shortfalls[:_MOST_DESCRIBED])
        message = (
            f"{opening} the distribution of {listing(names)}: {clauses}. Every statistic rests on a guess at the "
            f"output there. Check the distribution and its units, or {add_runs()}."
        )
        yield Finding(kind, message, names)


def _shortfall(design: Design, i: int, chance: float) -> _Shortfall | None:
    marginal = design.inputs.marginals[i]
    name = design.inputs.names[i]
    x = design.x[:, i]
    n = len(x)
    if isinstance(marginal, Categorical):
        return _missed_labels(marginal, x, i, name)
    if isinstance(marginal.law, PointMasses):
        return _missed_values(marginal.law, x, i, name, chance)

    levels = np.sort(design.levels[:, i])
    span = levels[-1] - levels[0]
    reach = min(levels[-1], 1 - levels[0])
    chance_of_span = min(scipy.special.betainc(n - 1, 2, span), 2 * reach**n)
    if span < 1 - _MOST_MISSED and chance_of_span < chance:
        clause = f"{name} only goes from {x.min():.4g} to {x.max():.4g}, which spans {span:.0%} of its probability"
        return _Shortfall("range", i, clause)

    part = _thinnest_part(design.levels[:, i], design.weights, chance)
    gaps = np.diff(levels)
    has_few_levels = (gaps > 0).sum() < n / 2  # Its gaps are a finding of their own.
    if part is None and gaps.max() > _WIDEST_GAP and n * (1 - gaps.max()) ** n < chance:
        widest = int(gaps.argmax())
        part = np.array([np.nextafter(levels[widest], 1), np.nextafter(levels[widest + 1], 0)])
    if part is None or has_few_levels:
        return None
    if design.is_weighted and part[0] > 0 and part[1] < 1:  # Such a design leaves the middle thin on purpose.
        return None
    low, high = marginal.icdf(part)
    where = f"below {high:.4g}" if part[0] == 0 else f"above {low:.4g}" if part[1] == 1 else None
    count = int(((levels >= part[0]) & (levels <= part[1])).sum())
    clause = (
        f"{part[1] - part[0]:.0%} of the probability of {name} lies {where or f'between {low:.4g} and {high:.4g}'}, "
        f"with {count} of the {n} runs"
    )
    return _Shortfall("distribution", i, clause)


def _thinnest_part(levels: FloatArray, weights: FloatArray, chance: float) -> FloatArray | None:
    """The range of probability that most clearly has too few runs, and too little weight, if any has."""
    inside = (levels >= _PARTS[:, :1]) & (levels <= _PARTS[:, 1:])
    due = _PARTS[:, 1] - _PARTS[:, 0]
    chances = scipy.special.bdtr(inside.sum(axis=1), len(levels), due)
    is_thin = np.maximum(inside.mean(axis=1), inside @ weights) < _THIN * due
    chances = np.where(is_thin, chances, 1.0)
    return _PARTS[chances.argmin()] if chances.min() * len(_PARTS) < 2 * chance else None


def _missed_labels(marginal: Categorical, x: FloatArray, i: int, name: str) -> _Shortfall | None:
    """A label has no neighbours that could stand in for it."""
    probabilities = np.array(marginal.parameters["probabilities"])
    missed = np.setdiff1d(np.flatnonzero(probabilities), x.round())
    share = probabilities[missed].sum()
    if share < _MOST_MISSED:
        return None
    clause = f"no run has {name} at {listing(marginal.labels_at(missed))}, which is {share:.0%} of its probability"
    return _Shortfall("range", i, clause)


def _missed_values(masses: PointMasses, x: FloatArray, i: int, name: str, chance: float) -> _Shortfall | None:
    """For a discrete input. Nothing is known of a likely value that no run has, even if that is by chance."""
    midpoints = (masses.values[1:] + masses.values[:-1]) / 2
    is_missed = np.bincount(np.searchsorted(midpoints, x), minlength=len(masses.values)) == 0
    missed = masses.probabilities[is_missed]
    seen = np.flatnonzero(~is_missed)
    outside = 1 - masses.probabilities[seen[0] : seen[-1] + 1].sum()
    largest = max(missed.max(initial=0), outside)
    is_clear = (1 - min(largest, 1)) ** len(x) * len(x) < chance or missed.max(initial=0) >= _WIDEST_GAP
    if largest < _MOST_MISSED or not is_clear:
        return None
    values = listing(f"{value:.6g}" for value in masses.values[is_missed])
    return _Shortfall("range", i, f"no run has {name} at {values}, which is {missed.sum():.0%} of its probability")
