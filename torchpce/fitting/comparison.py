"""``Comparison``: how each candidate model of a default fit did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchpce.core.text import format_table
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Learner

if TYPE_CHECKING:
    import pandas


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
        """Return the comparison in which the best method has all the weight."""
        return cls(rows, [float(row.result == "best") for row in rows])

    @classmethod
    def of_blend(cls, fit: Fit, learners: Sequence[Learner]) -> "Comparison":
        """Return, over a blend's outputs, the geometric mean of each learner's errors and the mean of its weights."""
        names = [learner.name for learner in learners]
        scores = [part.model.scores for part in fit.varying]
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
        """The rows as text: the method, the error, the folds, the result and the weight."""
        return [
            [row.method, f"{row.error:.2g}" if row.folds else "", str(row.folds), row.result, f"{weight:.2f}"]
            for row, weight in zip(self.rows, self.weights, strict=True)
        ]

    def __repr__(self) -> str:
        return format_table([*ComparisonRow._fields, "weight"], self.cells())
