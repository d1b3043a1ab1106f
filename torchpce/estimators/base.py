"""``Estimator``: fitting, cross-validation, the verdict and storing, as every estimator does them."""

import copy
import dataclasses
import os
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchpce import statistics
from torchpce.checks.collect import all_findings
from torchpce.checks.finding import Finding
from torchpce.checks.heavy_tails import MomentLimits, moment_limits
from torchpce.checks.verdict import Verdict, judge, relative_widths
from torchpce.core.arrays import FloatArray, Result, to_numpy
from torchpce.core.errors import check_count, held_warnings
from torchpce.core.labels import column_names
from torchpce.core.modes import lasting_tensors, once_per_fit
from torchpce.core.parallel import map_jobs
from torchpce.core.random import RandomState, make_seed
from torchpce.core.units import units_in
from torchpce.estimators.predicting import Predicting
from torchpce.expansion.model import Record
from torchpce.fitting.blend import sorted_rows
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import DEFAULT_FOLDS, FoldResults, cross_validate, from_new_fit, predictions
from torchpce.fitting.runs import Runs
from torchpce.fitting.validation import read_runs
from torchpce.inputs import Inputs
from torchpce.solvers.cross_validation import Fold
from torchpce.storage import model_file

if TYPE_CHECKING:
    from torchpce.storage.export.files import Exported

T = TypeVar("T")
R = TypeVar("R")


@dataclass(eq=False, repr=False)
class Estimator(Predicting):
    """Base of the estimators. A subclass declares its further options as fields, and defines ``_fit``.

    Attributes:
        inputs_: The inputs, as declared or inferred, with the polynomials that the fit used.
        output_names_: The outputs' names.
        units_: The units of inputs and outputs, by name, for the report. Add to it what their names don't say.
        loo_error_: Leave-one-out mean squared error over the variance. It reuses choices that were made on
            all runs, so it is optimistic; ``cv_error`` is not.
    """

    inputs: Inputs | None = None
    _: KW_ONLY
    drop_failed: bool = False
    device: torch.device | str | None = None
    random_state: RandomState = 0
    n_jobs: int | None = None

    _takes_gradients = False
    _is_deterministic = True  # Whether the residuals are the fit's error, and not the simulator's own scatter.

    inputs_: Inputs = field(init=False)
    output_names_: list[str] = field(init=False)
    units_: dict[str, str] = field(init=False)
    loo_error_: Result = field(init=False)
    n_features_in_: int = field(init=False)
    feature_names_in_: NDArray[np.object_] = field(init=False)

    _fitted: Fit = field(init=False)
    _runs: Runs = field(init=False)  # As they were given. The fit's may have other polynomials, or repeats merged.
    _seed: int = field(init=False)
    _held_out_by_folds: dict[int, list[Tensor]] = field(init=False)
    _derived: dict[object, Any] = field(init=False)  # Belongs to ``once_per_fit``. It is neither pickled nor saved.

    # What a subclass defines.

    def _fit(self, runs: Runs, seed: int) -> Fit:
        """Fit checked runs, without changing the estimator."""
        raise NotImplementedError

    def _fit_fold(self, runs: Runs, seed: int) -> Fit:
        """Fit the runs that a fold keeps."""
        return self._fit(runs, seed)

    def _describe(self) -> str:
        """The method in a few words."""
        return type(self).__name__

    def _review(self, error: Tensor) -> None:
        """Warn if the fit is doubtful, given each output's leave-one-out error."""

    def _assess(self, fit: Fit, x: Tensor, y: Tensor) -> list[Tensor]:
        """Return ``(k, m)`` results on runs held out, the predictions first."""
        return predictions(fit, x, y)

    def _graded_errors(self) -> FloatArray:
        """Return the ``(m,)`` fairest relative errors that are known without fitting again."""
        raise NotImplementedError

    def moments(self, level: float = 0.95) -> statistics.Moments:
        """Each output's moments."""
        raise NotImplementedError

    def sobol(self, level: float = 0.95) -> statistics.SobolIndices:
        """Each output's indices."""
        raise NotImplementedError

    # Fitting.

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, *, gradients: ArrayLike | None = None
    ) -> Self:
        """Fit ``(n, d)`` runs in physical units and their ``(n,)`` or ``(n, m)`` outputs.

        A fit that fails leaves the last one in place.

        Args:
            X: The runs' inputs.
            y: Their outputs.
            sample_weight: ``(n,)`` factors on the squared residuals.
            gradients: ``(n, d)`` or ``(n, d, m)`` derivatives of ``y`` in ``X``, NaN where unknown.
        """
        if gradients is not None and not self._takes_gradients:
            raise TypeError(f"{type(self).__name__} takes no gradients. PCEGPR, SparsePCE and BayesianPCE do.")
        with lasting_tensors():
            runs = read_runs(self.inputs, X, y, sample_weight, self.drop_failed, self.device, gradients)
            named = set(runs.inputs.aliases or runs.inputs.names) <= set(column_names(X) or ())
            self._review(self._train(runs, make_seed(self.random_state), named))
        return self

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        """Fit checked runs, store the fit, and return its leave-one-out errors."""
        return self._store(self._fit(runs.to_fit(), seed).with_dependence_of(runs.inputs), runs, seed, named)

    def _store(self, fit: Fit, runs: Runs, seed: int, named: bool) -> Tensor:
        """Store a fit, whose columns were ``named`` or not, set the fitted attributes, and return its errors."""
        if fit.runs.outliers is not None:  # Folds leave out the same runs, which they might miss among fewer others.
            runs = dataclasses.replace(runs, outliers=fit.runs.outliers[sorted_rows(runs).argsort()])
        loo_error = fit.runs.relative_error(fit.loo_residuals())

        self._fitted = fit
        self._runs = runs
        self._seed = seed
        self._held_out_by_folds = {}
        self._derived = {}
        self.inputs_ = fit.runs.inputs
        self.output_names_ = list(runs.outputs.names)
        self.units_ = units_in(runs.inputs.names + self.output_names_) | runs.inputs.units
        self.n_features_in_ = len(runs.inputs)
        if not runs.are_probes:
            self.loo_error_ = self._result(loo_error)
        if named:
            self.feature_names_in_ = np.array(runs.inputs.aliases or runs.inputs.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return loo_error

    def _share_fit(self, other: "Estimator", fit: Fit | None = None) -> None:
        """Store another estimator's fit, or one on the same runs. Both then share the results of their folds."""
        self._store(fit or other._fitted, other._runs, other._seed, hasattr(other, "feature_names_in_"))
        self._held_out_by_folds = other._held_out_by_folds

    def _of_outputs(self, names: list[str]) -> Self:
        """Return a copy that answers for some outputs alone. It is not for saving."""
        outputs = self._checked_fit().runs.outputs
        kept = sorted(map(self.output_names_.index, names))
        width = 1 + outputs.complex
        columns = torch.tensor([width * j + k for j in kept for k in range(width)], device=self._runs.x.device)
        outputs = dataclasses.replace(outputs, names=tuple(outputs.names[j] for j in kept), single=len(kept) == 1)
        held_out = [each[:, columns] for each in self._held_out(DEFAULT_FOLDS)]
        model = copy.copy(self)
        fit = self._fitted.of_columns(columns, outputs)
        model._store(fit, self._runs.of_columns(columns, outputs), self._seed, hasattr(self, "feature_names_in_"))
        model._held_out_by_folds[DEFAULT_FOLDS] = held_out
        model.units_ = self.units_
        return model

    def _map(self, function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = "Outputs") -> list[R]:
        """Independent work on ``n_jobs`` workers. An autograd graph can't follow it there, so then it stays here."""
        n_jobs = 1 if runs.differentiable else self.n_jobs
        return map_jobs(function, items, n_jobs, label)

    # Cross-validation.

    def cv_error(self, folds: int = DEFAULT_FOLDS) -> Result:
        """Relative mean squared error on runs held out from the fit, which is repeated for each fold."""
        predicted = self._held_out(folds)[0]
        return self._result(self._runs.relative_error(self._runs.y - predicted))

    @property
    def runs_(self) -> tuple[Result, Result]:
        """``X`` and ``y`` of the distinct runs that were fitted."""
        outputs = self._checked_runs_for("runs_").outputs
        y = outputs.join(self._runs.y.detach())
        return outputs.in_kind(self._runs.x), self._result(y)

    def held_out(self, folds: int = DEFAULT_FOLDS) -> tuple[Result, Result]:
        """The outputs of the distinct runs, and each one's prediction by a fit without it."""
        return self.runs_[1], self._result(self._runs.outputs.join(self._held_out(folds)[0]))

    @property
    def _is_cross_validated(self) -> bool:
        """Whether ``cv_error()`` is known already, and so costs nothing."""
        return DEFAULT_FOLDS in self._held_out_by_folds

    def _held_out(self, folds: int) -> list[Tensor]:
        """What ``_assess`` gives for each run, from a fit without it."""
        self._checked_runs_for("Cross-validation")
        folds = check_count("folds", folds, 2)
        if folds not in self._held_out_by_folds:
            with lasting_tensors():
                self._held_out_by_folds[folds] = self._cross_validate(folds)
        return self._held_out_by_folds[folds]

    def _cross_validate(self, fold_count: int) -> list[Tensor]:
        runs = self._runs.detached()
        folds = runs.folds(fold_count, np.random.default_rng(self._seed))
        return cross_validate(self._fold_results(runs.to_fit(), folds), runs, folds, self._map)

    def _fold_results(self, runs: Runs, folds: list[Fold]) -> FoldResults:
        return partial(from_new_fit, partial(self._fit_fold, seed=self._seed), self._assess, runs)

    # The verdict.

    def verdict(self) -> Verdict:
        """How far the statistics can be trusted: a ``grade``, and ``findings`` where the runs can't support them.

        The grade takes in the error on runs left out, the widths of the intervals and the findings. The error is that
        of ``cv_error()`` once that has been called.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(40, random_state=0).numpy()
            >>> X[:, 0] /= 2  # The runs miss half of the range of a.
            >>> verdict = tp.PCEGPR(inputs).fit(X, X.sum(axis=1)).verdict()
            >>> verdict.grade, verdict.findings[0].kind, verdict.findings[0].inputs
            ('rough', 'range', ['a'])
        """
        self._checked_fit()
        with held_warnings():
            moments = self.moments()
            widths = relative_widths(moments, self.sobol().total)
        errors = self._graded_errors()
        findings = self._findings(to_numpy(moments.std.value).reshape(-1), errors)
        varying_errors = np.where(to_numpy(self._runs.constant_outputs), np.nan, errors)
        return judge(self.output_names_, varying_errors, widths, findings)

    def _findings(self, stds: FloatArray | None, errors: FloatArray) -> list[Finding]:
        """Return the checks' findings, for outputs with these ``(m,)`` standard deviations, or else the runs' own."""
        if stds is None:
            stds = to_numpy(self._runs.outputs.add(self._runs.y.var(dim=0))) ** 0.5
        limits = self._moment_limits()
        return all_findings(self._fitted, self._runs, limits, stds, errors if self._is_deterministic else None)

    @once_per_fit
    def _moment_limits(self) -> MomentLimits:
        return moment_limits(self._fitted)

    def _checked_runs_for(self, use: str) -> Runs:
        if self._checked_fit().runs.are_probes:
            raise TypeError(f"{use} needs runs, and a given model has no runs. validation_error tests it on some.")
        return self._runs

    def _design_points(self) -> FloatArray:
        """``(n, d)`` every point that the fit has learned from."""
        return to_numpy(self._runs.x)

    # Storing.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, with its runs, to a file that ``torchpce.load`` reads."""
        model_file.write_model_file(self._to_record(), path)

    def export(self, path: str | os.PathLike[str]) -> "Exported":
        """Write the prediction to a file that needs no torch, and return how closely that matches ``predict``.

        ``.py`` has ``predict(X)`` and needs only NumPy. ``.c`` needs only libm. ``.onnx`` takes ``(n, d)`` float64.

        Examples:
            >>> import runpy
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
            >>> match = model.export("surrogate.py")
            >>> runpy.run_path("surrogate.py")["predict"]([[0.5, 0.1]]).round(2)
            array([0.7])
        """
        from torchpce.storage.export.files import export_fit

        fit = self._checked_fit()
        errors = self.cv_error() if self._is_cross_validated else fit.selection_errors()
        with lasting_tensors():
            return export_fit(fit, path, to_numpy(errors).reshape(-1), self.units_, self._design_points())

    def _to_record(self) -> Record:
        """A user's subclass is stored as the estimator of ours that it derives from."""
        self._checked_fit()
        ours = [kind for kind in type(self).__mro__ if kind.__module__.startswith(f"{__package__}.")]
        parameters = self.get_params(deep=False)
        options = {name: model_file.option_to_record(name, value) for name, value in parameters.items()}
        return {"estimator": ours[0].__name__, "options": options, "units": self.units_, **self._fit_to_record()}

    @classmethod
    def _from_record(cls, record: Record, restore: Callable[[Record], "Estimator"]) -> Self:
        """The estimator again. ``restore`` gives any other that the record holds."""
        estimator = cls()
        options = record["options"]
        for name in options.keys() & estimator.get_params(deep=False).keys():
            setattr(estimator, name, model_file.option_from_record(name, options[name]))
        estimator._restore_fit(record, restore)
        estimator.units_ |= record.get("units", {})  # From version 3.
        return estimator

    def _fit_to_record(self) -> Record:
        return {
            "seed": self._seed,
            "named": hasattr(self, "feature_names_in_"),
            "checks": model_file.held_out_to_record(self._held_out_by_folds),
            **model_file.fit_to_record(self._fitted, self._runs),
        }

    def _restore_fit(self, record: Record, restore: Callable[[Record], Any], lower: Fit | None = None) -> None:
        fit, runs = model_file.fit_from_record(record, lower)
        self._store(fit, runs, record["seed"], record["named"])
        self._held_out_by_folds = model_file.held_out_from_record(record["checks"])

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_derived" in state:
            state["_derived"] = {}
        return state


Judged = Estimator  # Its name in release 0.2.0, for the estimators that have a verdict.
