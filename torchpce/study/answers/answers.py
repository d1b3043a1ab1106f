"""``Answers``: each statistic that was asked for, computed once for the text, the JSON, the table and the report."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from torchpce.checks.verdict import Verdict
from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import check_level, check_number
from torchpce.core.estimate import FIELDS, Estimate
from torchpce.core.outputs import output_place
from torchpce.core.progress import progress
from torchpce.core.text import format_interval
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.estimators.surrogate import Surrogate
from torchpce.statistics import Moments, SobolIndices
from torchpce.study.answers.validation import Validation

#: Any fitted estimator.
Model = Surrogate | StochasticEstimator
#: A threshold or several for every output, or the same by output.
Thresholds = float | Sequence[float] | Mapping[str, float | Sequence[float]]

# Tightening an input is worth a mention if it leaves at most this share of the failures.
_MOST_FAILURES_LEFT = 0.9
# One half of an input's distribution is to blame if it has this share of the failures.
_MOST_FAILURES = 0.7


class Entry(NamedTuple):
    """One number of an ``Estimate``."""

    value: float
    std: float | None = None
    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, estimate: Estimate, row: int, output: int) -> Self:
        """The entry in a row, for an output."""
        value, std, low, high = (estimate.grid(field) for field in FIELDS)
        assert value is not None
        return cls(
            value[row, output].item(),
            *(None if each is None else each[row, output].item() for each in (std, low, high)),
        )

    def cells(self, share: bool = False) -> tuple[str, str]:
        """The value and the interval, as text."""
        return format_interval(self.value, self.low, self.high, share)


class Limit(NamedTuple):
    """A threshold, the ``side`` of it that counts as crossing it, and its ``output``, or ``None`` for all."""

    threshold: float
    side: str
    output: str | None = None

    def __str__(self) -> str:
        return f"{self.side} {self.threshold:.10g}"


class Remedy(NamedTuple):
    """An input, the chance of crossing a limit if it varied half as much, and which of its ``values`` fail."""

    input: str
    chance: float
    values: str


@dataclass(frozen=True)
class Questions:
    """What is asked beyond the moments and the indices. ``outputs`` are those to answer for; by default all."""

    limits: Sequence[Limit] = ()
    probabilities: Sequence[float] = ()
    pairs: bool = False
    shapley: bool = False
    level: float = 0.95
    outputs: Sequence[str] = ()

    def check(self, output_names: Sequence[str]) -> None:
        """Refuse what has no answer, before any work."""
        check_level(self.level)
        for limit in self.limits:
            check_number(f"A limit {limit.side}", limit.threshold)
        for name in [*self.outputs, *(limit.output for limit in self.limits if limit.output is not None)]:
            output_place(output_names, name)
        for probability in self.probabilities:
            if not 1e-15 <= probability <= 1 - 1e-15:
                raise ValueError(f"A quantile's probability must lie between 0 and 1, as 0.99 does; got {probability}.")


def limits_of(thresholds: Thresholds, side: str) -> list[Limit]:
    """The limits on one side."""
    by_output = thresholds.items() if isinstance(thresholds, Mapping) else [(None, thresholds)]
    return [Limit(float(each), side, output) for output, values in by_output for each in np.ravel(values)]


class Answers:
    """A model's answers to some questions. Outputs are given by their places in the model.

    Attributes:
        places: The outputs that are asked about.
        validation: How the model did on separate runs, if there are any.
    """

    def __init__(self, model: Model, questions: Questions, validation: Validation | None = None) -> None:
        questions.check(model.output_names_)
        self.model = model
        self.questions = questions
        self.validation = validation
        self._remedies: dict[tuple[int, Limit], list[Remedy]] = {}
        self.level = questions.level
        self.names = model.output_names_
        self.places = [self.names.index(name) for name in questions.outputs] or list(range(len(self.names)))

    @cached_property
    def verdict(self) -> Verdict:
        """With the error of cross-validation."""
        self.model.cv_error()
        return self.model.verdict()

    @cached_property
    def errors(self) -> FloatArray:
        """``(m,)`` relative errors on five folds."""
        return to_numpy(self.model.cv_error()).reshape(-1)

    @cached_property
    def moments(self) -> Moments:
        """Of all outputs."""
        return self.model.moments(self.level)

    @cached_property
    def sobol(self) -> SobolIndices:
        """With the pairs, if they are asked for."""
        return self.model.sobol(self.level, pairs=self.questions.pairs and len(self.model.inputs_) > 1)

    @cached_property
    def shapley(self) -> Estimate | None:
        """If they are asked for."""
        if not self.questions.shapley:
            return None
        if not isinstance(self.model, Surrogate):
            raise ValueError("Shapley effects need a deterministic simulator, so not the stochastic method.")
        return self.model.shapley(self.level)

    @cached_property
    def exceedance(self) -> dict[int, list[tuple[Limit, Entry]]]:
        """Each output's limits, with the probability of crossing them."""
        return {j: self._chances(j) for j in progress(self.places, "Probabilities")}

    @cached_property
    def quantiles(self) -> dict[int, list[tuple[float, Entry]]]:
        """Each output's quantiles, after their probabilities."""
        probabilities = self.questions.probabilities
        return {
            j: list(zip(probabilities, quantiles_of(self.model, j, probabilities, self.level), strict=True))
            for j in progress(self.places, "Quantiles")
        }

    @cached_property
    def original(self) -> "Answers | None":
        """The same questions under the distributions that the model was fitted with, if it is seen under others."""
        original = getattr(self.model, "original_", None)
        return (
            None
            if original is None
            else Answers(original, dataclasses.replace(self.questions, pairs=False, shapley=False))
        )

    def unit(self, j: int) -> str:
        """An output's unit, or nothing."""
        return self.model.units_.get(self.names[j], "")

    def simulated(self, j: int) -> FloatArray:
        """``(n,)`` an output's values in the runs."""
        y = to_numpy(self.model.runs_[1])
        return y.reshape(len(y), -1)[:, j]

    def runs_beyond(self, j: int, limit: Limit) -> tuple[int, int]:
        """How many of the runs cross a limit, and how many runs there are."""
        values = self.simulated(j)
        is_beyond = values > limit.threshold if limit.side == "above" else values < limit.threshold
        return int(is_beyond.sum()), len(values)

    def remedies(self, j: int, limit: Limit) -> list[Remedy]:
        """The inputs whose tightening would clearly lower the chance of crossing a limit, the best one first."""
        chance = dict(self.exceedance[j])[limit].value
        if not (isinstance(self.model, Surrogate) and 0 < chance < 1):
            return []
        if (j, limit) not in self._remedies:
            frame = self.model.tightening(limit.threshold, below=limit.side == "below", output=j)
            helpful = frame[frame["probability"] <= _MOST_FAILURES_LEFT * chance]
            self._remedies[j, limit] = [
                Remedy(name, left, _failing_values(high)) for name, left, high in helpful.itertuples()
            ]
        return self._remedies[j, limit]

    def _chances(self, j: int) -> list[tuple[Limit, Entry]]:
        chances: list[tuple[Limit, Entry]] = []
        for side in ("above", "below"):
            limits = [
                each for each in self.questions.limits if each.side == side and each.output in (None, self.names[j])
            ]
            if not limits:
                continue
            thresholds = np.array([limit.threshold for limit in limits])
            if isinstance(self.model, Surrogate):
                estimate = self.model.exceedance(thresholds, self.level, below=side == "below", output=j)
                entries = [Entry.of(estimate, k, 0) for k in range(len(limits))]
            else:
                below = to_numpy(self.model.distribution(output=j).cdf(thresholds))
                entries = [Entry(each) for each in (below if side == "below" else 1 - below).tolist()]
            chances += zip(limits, entries, strict=True)
        return chances


def quantiles_of(model: Model, j: int, probabilities: Sequence[float], level: float) -> list[Entry]:
    """An output's quantiles. Those of a stochastic model have no interval."""
    if not probabilities:
        return []
    if not isinstance(model, Surrogate):
        return [Entry(each) for each in to_numpy(model.distribution(output=j).icdf(np.array(probabilities))).tolist()]
    estimate = model.quantile(np.array(probabilities), level, output=j)
    return [Entry.of(estimate, k, 0) for k in range(len(probabilities))]


def _failing_values(high_share: float) -> str:
    if high_share >= _MOST_FAILURES:
        return "high"
    return "low" if 1 - high_share >= _MOST_FAILURES else "low and high"
