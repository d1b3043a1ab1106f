"""The climb through truncations of rising degree, and a cheap measure by which to screen them."""

import math
from collections.abc import Callable

from torchpce.core.progress import progress
from torchpce.solvers.candidates import Designs, Shape, Space, Truncation

#: A search ends at this error: beyond it, candidates differ by rounding.
GOOD_ENOUGH = 1e-22
#: Above this relative error a fit has found nothing, and the terms that matter may all lie higher.
NOTHING_FOUND = 0.3
MOST_DEGREE = 40
# A higher degree counts as progress if it cuts the error by this factor.
_GAIN = 0.95
# Degrees without progress that end a climb.
_PATIENCE = 2
_PATIENCE_WITH_NOTHING_FOUND = 5
# With this many terms for each row, an error that has grown by this factor ends a hasty climb at once.
_OVERSIZED = 2
_CLEARLY_WORSE = 1.2
# Choosing k of P terms makes the leave-one-out error of n rows about (P / k) ^ (this k / n) times too small.
_OPTIMISM = 3.0


def climb(
    designs: Designs, space: Space, most_terms: int, error_of: Callable[[Truncation], float], hasty: bool = False
) -> None:
    """Call ``error_of`` for each shape of the space at rising degrees, until that stops helping or a fit is exact."""
    for shape in space.shapes(len(designs.inputs)):
        if _climb_shape(designs, shape, space.degrees, most_terms, error_of, hasty) <= GOOD_ENOUGH:
            return


def _climb_shape(
    designs: Designs,
    shape: Shape,
    degrees: tuple[int, ...] | None,
    most_terms: int,
    error_of: Callable[[Truncation], float],
    hasty: bool,
) -> float:
    """The least error. Some functions have only even or only odd terms, so one degree without gain is no end."""
    rows = len(designs.roots)
    least_error = math.inf
    misses = 0
    previous_terms = 0
    for degree in progress(degrees or range(1, MOST_DEGREE + 1), "Degrees"):
        truncation = shape.at(degree)
        terms = designs.count(truncation)
        if least_error <= GOOD_ENOUGH or terms > most_terms:
            break
        if terms > previous_terms:
            error = error_of(truncation)
            if hasty and terms > _OVERSIZED * rows and error > _CLEARLY_WORSE * least_error:
                break
            misses = 0 if error < _GAIN * least_error else misses + 1
            least_error = min(least_error, error)
        previous_terms = terms

        may_lie_higher = least_error > NOTHING_FOUND and terms < _OVERSIZED * rows
        patience = _PATIENCE_WITH_NOTHING_FOUND if may_lie_higher else _PATIENCE
        if not degrees and misses >= patience:
            break
    return least_error


def optimism(candidates: int, kept: int, rows: int) -> float:
    """About how many times too small a leave-one-out error is, after a choice of some terms among candidates."""
    kept = max(kept, 1)
    return (candidates / kept) ** (_OPTIMISM * kept / rows)
