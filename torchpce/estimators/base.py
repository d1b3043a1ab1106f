"""``Estimator``: fitting, prediction and cross-validation, as every estimator does them."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchpce.core.arrays import as_numbers, as_tensor, column_names, in_kind, safe_sqrt, to_numpy
from torchpce.core.chunked import in_blocks
from torchpce.core.errors import held_warnings, listing, warn
from torchpce.core.memory import check_memory
from torchpce.core.outputs import as_columns
from torchpce.core.parallel import map_jobs
from torchpce.core.random import RandomState, make_seed
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.model_file import (
    fit_from_record,
    fit_to_record,
    option_from_record,
    option_to_record,
    write_model_file,
)
from torchpce.fitting.model_records import Record
from torchpce.fitting.runs import Runs, relative_error
from torchpce.fitting.validation import as_points, read_runs
from torchpce.inputs.domain import check_points
from torchpce.solvers.cross_validation import Fold

T = TypeVar("T")
R = TypeVar("R")


class Estimator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Base of the estimators. A subclass stores its options and defines ``_fit``.

    Attributes:
        inputs_: The inputs, as declared or inferred, with the polynomials that the fit used.
        output_names_: The outputs' names.
        loo_error_: Leave-one-out mean squared error over the variance. It reuses choices that were made on
            all runs, so it is optimistic; ``cv_error`` is not.
    """

    inputs: Any
    drop_failed: bool
    device: Any
    random_state: RandomState
    n_jobs: int | None = None
    _takes_gradients = False

    def _fit(self, runs: Runs, seed: int) -> Fit:
        """Fit checked runs, without changing the estimator."""
        raise NotImplementedError

    def _describe(self) -> str:
        """The method in a few words."""
        return type(self).__name__

    def _review(self, error: Tensor) -> None:
        """Warn if the fit is doubtful, given each output's leave-one-out error."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, gradients: Any = None) -> Self:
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
        with torch.inference_mode(False):
            runs = read_runs(self.inputs, X, y, sample_weight, self.drop_failed, self.device, gradients)
            named = set(runs.inputs.names) <= set(column_names(X) or ())
            self._review(self._train(runs, make_seed(self.random_state), named))
        return self

    def _map(self, function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = "Outputs") -> list[R]:
        """Independent work on ``n_jobs`` workers. An autograd graph can't follow it there, so then it stays here."""
        return map_jobs(function, items, 1 if runs.differentiable else self.n_jobs, label)

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        return self._adopt(self._fit(runs, seed), runs, seed, named)

    def _adopt(self, fit: Fit, runs: Runs, seed: int, named: bool) -> Tensor:
        """Become a fit, whose columns were ``named`` or not, and return its leave-one-out errors."""
        error = fit.runs.relative_error(fit.gather(lambda part: part.scale * part.model.loo_residuals))
        self._fitted, self._runs, self._seed, self._cache = fit, runs, seed, dict[str, Any]()
        self.inputs_, self.output_names_ = fit.runs.inputs, list(runs.outputs.names)
        self.n_features_in_, self.loo_error_ = len(runs.inputs), self._result(error)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(runs.inputs.names, dtype=object)
        return error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, with its runs, to a file that ``torchpce.load`` reads."""
        write_model_file(self._to_record(), path)

    def _to_record(self) -> Record:
        """A user's subclass is stored as the estimator of ours that it derives from."""
        self._checked_fit()
        kind = next(each for each in type(self).__mro__ if each.__module__.startswith(f"{__package__}."))
        options = {name: option_to_record(name, value) for name, value in self.get_params(deep=False).items()}
        return {"estimator": kind.__name__, "options": options} | self._fit_to_record()

    @classmethod
    def _from_record(cls, record: Record, restore: Callable[[Record], "Estimator"]) -> Self:
        """The estimator again. ``restore`` gives any other that the record holds."""
        model = cls()
        for name in record["options"].keys() & model.get_params(deep=False).keys():
            setattr(model, name, option_from_record(name, record["options"][name]))
        model._restore_fit(record, restore)
        return model

    def _fit_to_record(self) -> Record:
        known = {"seed": self._seed, "named": hasattr(self, "feature_names_in_"), "checks": self._checks()}
        return known | fit_to_record(self._fitted, self._runs)

    def _restore_fit(self, record: Record, restore: Callable[[Record], "Estimator"]) -> None:
        fit, runs = fit_from_record(record)
        self._adopt(fit, runs, record["seed"], record["named"])
        self._cache.update(record["checks"])

    def predict(self, X: Any, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """The outputs at ``(n, d)`` points, and on request their standard deviations. Differentiable in ``X``.

        The deviation is that of a new run. With ``include_noise=False`` it is that of the noise-free output.
        """
        fit = self._checked_fit()
        outputs = fit.runs.outputs

        def evaluate(rows: Any, start: int) -> list[Tensor]:
            points = self._points(rows, start)
            flat = points.reshape(-1, points.shape[-1])
            results = [values for values in fit.predict(flat, return_std, include_noise) if values is not None]
            if not all(values.sum().isfinite() or values.isfinite().all() for values in results):
                raise ValueError("The surrogate overflows at some points, far outside the inputs' distributions.")
            if outputs.complex:
                results = [outputs.join(results[0]), *(safe_sqrt(outputs.add(std.square())) for std in results[1:])]
            return [
                values.reshape(points.shape[:-1] + (() if outputs.single else values.shape[1:])) for values in results
            ]

        with held_warnings() as held, torch.set_grad_enabled(isinstance(X, Tensor) and torch.is_grad_enabled()):
            results = [_like(X, values) for values in in_blocks(evaluate, X, len(fit.order))]
        for warning in held[:1]:  # Each block of a long table would repeat it.
            warn(*warning)
        return tuple(results) if return_std else results[0]

    def covariance(self, X: Any, *, include_noise: bool = True) -> Any:
        """``(n, n)`` or ``(n, n, m)`` covariance of the predictions at ``(n, d)`` points. Differentiable in ``X``."""
        fit = self._checked_fit()
        points, outputs = self._points(X).reshape(-1, self.n_features_in_), fit.runs.outputs
        check_memory(4 * len(points) ** 2 * len(fit.order), f"The covariance of {len(points):,} points", "Use fewer.")
        values = outputs.add(fit.covariance(points, include_noise))
        return _like(X, values[..., 0] if outputs.single else values)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, averaged over outputs."""
        weights = None if sample_weight is None else to_numpy(sample_weight)
        if self._checked_fit().runs.outputs.complex:
            return 1 - float(self._error_on(X, y, weights).nanmean())
        with torch.no_grad():
            return float(r2_score(to_numpy(y), to_numpy(self.predict(X)), sample_weight=weights))

    def validation_error(self, X: Any, y: Any) -> Any:
        """Each output's mean squared error on other runs, over their sample variance."""
        return self._result(self._error_on(X, y, None) * (len(y) - 1) / len(y))

    def cv_error(self, folds: int = 5) -> Any:
        """Relative mean squared error on runs held out from the whole fit, which is repeated for each fold."""
        self._checked_fit()
        return self._result(self._runs.relative_error(self._runs.y - self._held_out(folds)[0]))

    @property
    def runs_(self) -> tuple[Any, Any]:
        """``X`` and ``y`` of the distinct runs that were fitted."""
        self._checked_fit()
        outputs = self._runs.outputs
        return in_kind(self._runs.x, outputs.tensor), self._result(outputs.join(self._runs.y.detach()))

    def held_out(self, folds: int = 5) -> tuple[Any, Any]:
        """The outputs of the distinct runs, and each one's prediction by the fit that never saw it."""
        return self.runs_[1], self._result(self._runs.outputs.join(self._held_out(folds)[0]))

    def _points(self, X: Any, start: int = 0) -> Tensor:
        """``(..., d)`` checked points, on the device of the fit. They are a table's rows from ``start``."""
        fit = self._checked_fit()
        given = X.shape[-1] if len(getattr(X, "shape", ())) > 1 and not hasattr(X, "columns") else None
        if given not in (None, self.n_features_in_):
            raise ValueError(
                f"X has {given} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                f"features as input: {listing(self.inputs_.names)}."
            )
        points = as_points(self.inputs_, X, fit.runs.x.device)
        first = start * points.shape[1:-1].numel()
        check_points(points.reshape(-1, points.shape[-1]), self.inputs_.names, self.inputs_.marginals, first)
        return points

    @torch.no_grad()
    def _error_on(self, X: Any, y: Any, weights: Any) -> Tensor:
        predicted = as_numbers(self.predict(X), "The prediction", self._runs.x.device)
        given = as_numbers(y, "y", predicted.device)
        if given.shape != predicted.shape or (given.is_complex() and not predicted.is_complex()) or len(given) < 2:
            raise ValueError(
                f"y must hold at least 2 runs of the fitted outputs, of shape {tuple(predicted.shape)}; "
                f"got {tuple(given.shape)}."
            )
        given, predicted = as_columns(given.to(predicted)), as_columns(predicted)
        weights = torch.ones_like(given[:, 0]) if weights is None else as_tensor(weights, "sample_weight", given.device)
        return relative_error(given - predicted, given, weights, self._runs.outputs)

    def _held_out(self, folds: int) -> list[Tensor]:
        """What ``_assess`` gives for each run, from the fit that never saw it."""

        def build() -> list[Tensor]:
            runs = self._runs.detached()
            split = runs.folds(folds, np.random.default_rng(self._seed))
            results = self._map(partial(self._assess_fold, runs, self._seed), split, runs, "Folds")
            order = torch.cat([held for _, held in split]).argsort()
            return [torch.cat(each)[order] for each in zip(*results, strict=True)]

        return self._cached(f"held out {folds}", build)

    def _assess_fold(self, runs: Runs, seed: int, fold: Fold) -> list[Tensor]:
        kept, held = fold
        with held_warnings():
            return self._assess(self._fit_fold(runs.rows(kept), seed), runs.x[held], runs.y[held])

    def _fit_fold(self, runs: Runs, seed: int) -> Fit:
        return self._fit(runs, seed)

    def _assess(self, fit: Fit, x: Tensor, y: Tensor) -> list[Tensor]:
        """``(k, m)`` results on runs held out, the predictions first."""
        return [fit.predict(x)[0]]

    def _cached(self, key: str, build: Callable[[], T]) -> T:
        self._checked_fit()
        if key not in self._cache:
            with torch.inference_mode(False):  # Also enables gradients, which a later caller may want.
                self._cache[key] = build()
        return self._cache[key]

    def _checked_fit(self) -> Fit:
        check_is_fitted(self, "_fitted")
        return self._fitted

    def _each(self, kind: type[T], function: Callable[[T], Any]) -> Any:
        """Something of each column's model, or ``None`` for a constant one: in a list, unless ``y`` was a vector."""
        return self._each_part(kind, lambda model, _: function(model))

    def _each_part(self, kind: type[T], function: Callable[[T, Part], Any]) -> Any:
        parts = self._checked_fit().by_column()
        values = [function(part.model, part) if isinstance(part.model, kind) else None for part in parts]
        return values[0] if self._runs.outputs.single and len(values) == 1 else values

    def _by_output(self, kind: Any, function: Callable[[Any, Part], Tensor], shape: tuple[int, ...] = ()) -> Any:
        """A tensor of each part's model along the output axis, or NaN where the model is of another kind."""

        def values(part: Part) -> Tensor:
            found = function(part.model, part) if isinstance(part.model, kind) else part.scale * torch.nan
            return found.expand(*shape, len(part.columns))

        fit = self._checked_fit()
        return fit.runs.outputs.by_column(fit.gather(values))

    def _result(self, values: Tensor) -> Any:
        """``(..., m)`` values in the kind and shape of the data that was fitted."""
        return self._runs.outputs.result(values)

    def _checks(self) -> dict[str, list[Tensor]]:
        """The results of cross-validation so far, which are costly and small."""
        return {key: value for key, value in self._cache.items() if key.startswith("held out")}

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | {"_cache": self._checks()} if "_cache" in state else state


def _like(X: Any, values: Tensor) -> Any:
    """A result in the kind of ``X``, and on its device."""
    return values.to(X.device) if isinstance(X, Tensor) else in_kind(values, tensor=False)
