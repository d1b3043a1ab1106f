"""How the members of a blend did; and where there is no blend, a race of methods on the same folds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.progress import progress
from torchpce.core.text import format_table
from torchpce.fitting.jobs import JobMap
from torchpce.fitting.runs import Runs
from torchpce.models.mixture import Score
from torchpce.solvers.cross_validation import Fold

if TYPE_CHECKING:
    import pandas

# A method drops out once its error is above the best one's by a factor whose logarithm is this over the root of the
# runs held out: 10 at 20 runs, 3 at 80.
_MARGIN = 10.0
# Once this many runs have been held out, the leader goes on alone.
_DECISIVE_RUNS = 300
# Errors this small count as equal, and the first method wins.
_NEGLIGIBLE = 1e-13


class ComparisonRow(NamedTuple):
    """A method's name, its error, the number of folds behind that error, and what became of it."""

    method: str
    error: float
    folds: int
    result: str


@dataclass(frozen=True, repr=False)
class Comparison:
    """How each method did, and its weight in the prediction."""

    rows: list[ComparisonRow]
    weights: list[float]

    @classmethod
    def of_winner(cls, rows: list[ComparisonRow]) -> "Comparison":
        """Where the best method has all the weight."""
        return cls(rows, [float(row.result == "best") for row in rows])

    @classmethod
    def of_blends(cls, names: Sequence[str], scores: Sequence[Sequence[Score]]) -> "Comparison":
        """From each output's scores: the geometric mean of a member's errors, and the mean of its weights."""
        by_member = [[score for output in scores for score in output if score.name == name] for name in names]
        weights = [sum(score.weight for score in own) / max(len(scores), 1) for own in by_member]
        rows = []
        for name, own, weight in zip(names, by_member, weights, strict=True):
            if not own:
                rows.append(ComparisonRow(name, math.nan, 0, "not tried"))
                continue
            error = math.exp(np.mean([math.log(max(score.error, 1e-300)) for score in own]))
            result = "best" if weight == max(weights) else "blended" if weight else "dropped"
            rows.append(ComparisonRow(name, error, own[0].folds, result))
        return cls(rows, weights)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each method."""
        import pandas

        frame = pandas.DataFrame(self.rows, columns=list(ComparisonRow._fields))
        return frame.assign(weight=self.weights).set_index("method")

    def cells(self) -> list[list[str]]:
        """The same as text: the method, the error, the folds, the result and the weight."""
        return [
            [row.method, f"{row.error:.2g}" if row.folds else "", str(row.folds), row.result, f"{weight:.2f}"]
            for row, weight in zip(self.rows, self.weights, strict=True)
        ]

    def __repr__(self) -> str:
        return format_table([*ComparisonRow._fields, "weight"], self.cells())


@dataclass(frozen=True)
class Contender:
    """A method in the race.

    Attributes:
        name: What the comparison calls it.
        predict_fold: ``(k, m)`` predictions of the runs that a fold holds out, from a fit to the others.
        excuse: Why it does not start, if it does not.
    """

    name: str
    predict_fold: Callable[[Fold], Tensor]
    excuse: str | None = None


@dataclass(frozen=True)
class Race:
    """The winner's place among the contenders, its ``(n, m)`` held-out predictions, and how all of them did."""

    winner: int
    predictions: Tensor
    comparison: Comparison


@dataclass(eq=False)
class _Standing:
    """A contender so far. Runs that were not held out yet count as predicted exactly."""

    contender: Contender
    predictions: Tensor
    result: str | None
    error: float = math.nan
    folds: int = 0


def race(contenders: Sequence[Contender], runs: Runs, folds: Sequence[Fold], map_jobs: JobMap) -> Race:
    """Cross-validate the contenders a fold at a time. Several outputs count by the geometric mean of their errors."""
    standings = [_Standing(each, runs.y.clone(), each.excuse) for each in contenders]
    held_out_count = 0
    for fold in progress(folds, "Comparing methods"):
        _, held = fold
        held_out_count += len(held)
        racing = _still_racing(standings)
        attempts = map_jobs(partial(_attempt, fold), [each.contender for each in racing], runs, "Methods")
        for standing, attempt in zip(racing, attempts, strict=True):
            if isinstance(attempt, TooLargeError):
                standing.result = "too large"
                if not _still_racing(standings):
                    raise attempt
                continue
            standing.predictions[held] = attempt
            standing.error = mean_error(runs, standing.predictions, held_out_count)
            standing.folds += 1
        _drop_laggards(_still_racing(standings), held_out_count)

    winner = min(_still_racing(standings), key=lambda each: each.error)
    winner.result = "best"
    rows = [ComparisonRow(each.contender.name, each.error, each.folds, each.result or "close") for each in standings]
    return Race(standings.index(winner), winner.predictions, Comparison.of_winner(rows))


def _still_racing(standings: list[_Standing]) -> list[_Standing]:
    return [each for each in standings if each.result is None]


def _attempt(fold: Fold, contender: Contender) -> Tensor | TooLargeError:
    try:
        return contender.predict_fold(fold)
    except TooLargeError as error:
        return error


def mean_error(runs: Runs, predictions: Tensor, held_out_count: int) -> float:
    """The geometric mean of the relative errors on the runs held out so far; 0 if no output varies."""
    on_all_runs = runs.relative_error(runs.y - predictions)[~runs.constant_outputs]
    errors = on_all_runs * len(runs.x) / held_out_count
    log_errors = errors.nan_to_num(1e300).clamp_min(_NEGLIGIBLE).log()
    return float(log_errors.mean().nan_to_num(-math.inf).exp())


def _drop_laggards(racing: list[_Standing], held_out_count: int) -> None:
    limit = min(each.error for each in racing)
    if held_out_count < _DECISIVE_RUNS:
        limit *= np.exp(_MARGIN / held_out_count**0.5)
    for standing in racing:
        if standing.error > limit:
            standing.result = "dropped"
