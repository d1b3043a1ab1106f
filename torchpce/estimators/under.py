"""``UnderOtherInputs``: a fitted model, seen under other distributions of its inputs."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

from torch import Tensor

from torchpce.checks.finding import Finding
from torchpce.checks.heavy_tails import missing_moment_findings
from torchpce.checks.reach import reach_findings
from torchpce.core.arrays import FloatArray
from torchpce.core.modes import lasting_tensors
from torchpce.estimators.base import Estimator
from torchpce.expansion.model import Record
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import INFERRED
from torchpce.inputs import Inputs
from torchpce.inputs.changes import changed_inputs, changed_names


class UnderOtherInputs(Estimator):
    """A model that shares the predictor, the runs and the errors of its ``original_``, and can't be fitted."""

    original_: Estimator

    def __init__(self, inputs: Inputs | None = None) -> None:
        self.inputs = inputs

    @classmethod
    def of(cls, model: Estimator, changes: Inputs | Mapping[str, object]) -> Self:
        """A fitted model, with some distributions changed."""
        model._checked_fit()
        with lasting_tensors():
            estimator = cls(changed_inputs(model.inputs_, changes))
            estimator._follow(model.original_ if isinstance(model, UnderOtherInputs) else model)
        return estimator

    def fit(self, *arguments: object, **options: object) -> NoReturn:
        """Raise an error."""
        raise TypeError("A model from under() can't be fitted. Fit its original_, and call under() again.")

    def _follow(self, original: Estimator) -> None:
        self.original_ = copy.copy(original)  # A new fit of the caller's must not reach this model.
        fit = original._fitted
        assert self.inputs is not None
        notes = tuple(note for note in fit.runs.notes if note != INFERRED or self._keeps_a_distribution())
        noted = Fit(dataclasses.replace(fit.runs, notes=notes), fit.varying, fit.fitted_inputs)
        self._share_fit(original, noted.under(self.inputs))
        self.units_ = original.units_ | self.units_

    def _of_outputs(self, names: list[str]) -> Self:
        model = copy.copy(self)
        model._follow(self.original_._of_outputs(names))
        return model

    def _keeps_a_distribution(self) -> bool:
        assert self.inputs is not None
        return len(changed_names(self.original_.inputs_, self.inputs)) < len(self.inputs)

    def _describe(self) -> str:
        return f"{self.original_._describe()}, under other distributions"

    def _points(self, X: object, start: int = 0) -> Tensor:
        return self.original_._points(X, start)

    def _design_points(self) -> FloatArray:
        return self.original_._design_points()

    def _cross_validate(self, fold_count: int) -> list[Tensor]:
        return self.original_._cross_validate(fold_count)

    def _findings(self, stds: FloatArray | None, errors: FloatArray) -> list[Finding]:
        original = self.original_
        changed = set(changed_names(original.inputs_, self.inputs_))
        kept = [finding for finding in original._findings(None, errors) if _still_holds(finding, changed)]
        missing = missing_moment_findings(self._fitted.runs, self._moment_limits())
        return [*reach_findings(original._fitted, original._design_points(), self.inputs_), *missing, *kept]

    def _fit_to_record(self) -> Record:
        return {"original": self.original_._to_record()}

    def _restore_fit(self, record: Record, restore: Callable[[Record], Any], lower: Fit | None = None) -> None:
        self._follow(restore(record["original"]))


def _still_holds(finding: Finding, changed: set[str]) -> bool:
    """Not if it is about how the runs lie in distributions that have been replaced."""
    if finding.kind in ("range", "distribution"):
        return not changed.issuperset(finding.inputs)
    return finding.kind != "infinite_variance"
