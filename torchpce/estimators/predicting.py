"""``Predicting``: a fit's predictions in the shape and kind that a user expects, and their error on given runs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchpce.core.arrays import (
    FloatArray,
    Result,
    as_numbers,
    as_tensor,
    as_vector,
    holds_tensors,
    in_kind,
    safe_sqrt,
    to_numpy,
)
from torchpce.core.chunked import in_blocks
from torchpce.core.errors import held_warnings, warn
from torchpce.core.memory import check_memory
from torchpce.core.outputs import as_columns
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import relative_error
from torchpce.fitting.validation import checked_points

if TYPE_CHECKING:
    import pandas

#: Points that are known not to be a tensor, so that the results are NumPy.
NonTensor: TypeAlias = "NDArray[Any] | pandas.DataFrame | pandas.Series[Any] | list[Any] | tuple[Any, ...]"


class Predicting(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The half of an estimator that predicts from its fit."""

    _fitted: Fit

    @overload
    def predict(self, X: Tensor, return_std: Literal[False] = False, *, include_noise: bool = True) -> Tensor: ...
    @overload
    def predict(self, X: Tensor, return_std: Literal[True], *, include_noise: bool = True) -> tuple[Tensor, Tensor]: ...
    @overload
    def predict(
        self, X: NonTensor, return_std: Literal[False] = False, *, include_noise: bool = True
    ) -> FloatArray: ...
    @overload
    def predict(
        self, X: NonTensor, return_std: Literal[True], *, include_noise: bool = True
    ) -> tuple[FloatArray, FloatArray]: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False, *, include_noise: bool = True) -> Result: ...
    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[True], *, include_noise: bool = True
    ) -> tuple[Result, Result]: ...
    @overload
    def predict(
        self, X: ArrayLike, return_std: bool, *, include_noise: bool = True
    ) -> Result | tuple[Result, Result]: ...
    def predict(
        self, X: object, return_std: bool = False, *, include_noise: bool = True
    ) -> Result | tuple[Result, Result]:
        """The outputs at ``(n, d)`` points, and on request their standard deviations. Differentiable in ``X``.

        The standard deviation is that of a new run. With ``include_noise=False`` it is that of the noise-free output.
        """
        fit = self._checked_fit()
        outputs = fit.runs.outputs

        def at_points(x: Tensor) -> list[Tensor]:
            if not return_std:
                return [outputs.join(fit.mean(x))]
            mean, std = fit.predict(x, include_noise)
            return [outputs.join(mean), safe_sqrt(outputs.add(std.square())) if outputs.complex else std]

        results = self._at_table(at_points, X, len(fit.order))
        return (results[0], results[1]) if return_std else results[0]

    @overload
    def predict_quantiles(self, X: Tensor, levels: ArrayLike) -> Tensor: ...
    @overload
    def predict_quantiles(self, X: NonTensor, levels: ArrayLike) -> FloatArray: ...
    @overload
    def predict_quantiles(self, X: ArrayLike, levels: ArrayLike) -> Result: ...
    def predict_quantiles(self, X: object, levels: ArrayLike) -> Result:
        """``(n, k)`` or ``(n, k, m)`` quantiles of a new run at ``(n, d)`` points. Differentiable in ``X``.

        ``levels`` holds ``k`` probabilities: ``[0.025, 0.975]`` gives a 95% band. A single number drops that axis.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
            >>> model.predict_quantiles([[0.5, 0.1]], [0.025, 0.975]).round(2)
            array([[0.7, 0.7]])
        """
        fit = self._checked_fit()
        if fit.runs.outputs.complex:
            raise ValueError("A complex output has no quantiles. Fit the magnitude, or the real and imaginary parts.")
        given = as_vector(levels, "levels", fit.runs.x.device).detach()
        if not ((given > 0) & (given < 1)).all():
            raise ValueError(
                f"levels must be probabilities strictly between 0 and 1, such as [0.025, 0.975]; got {given.tolist()}."
            )

        def at_points(x: Tensor) -> list[Tensor]:
            return [fit.quantiles(x, given.reshape(-1)).reshape(len(x), *given.shape, len(fit.order))]

        return self._at_table(at_points, X, given.numel() * len(fit.order))[0]

    @overload
    def covariance(self, X: Tensor, *, include_noise: bool = True) -> Tensor: ...
    @overload
    def covariance(self, X: NonTensor, *, include_noise: bool = True) -> FloatArray: ...
    @overload
    def covariance(self, X: ArrayLike, *, include_noise: bool = True) -> Result: ...
    def covariance(self, X: object, *, include_noise: bool = True) -> Result:
        """``(n, n)`` or ``(n, n, m)`` covariance of the predictions at ``(n, d)`` points. Differentiable in ``X``."""
        fit = self._checked_fit()
        x = self._points(X).reshape(-1, len(fit.runs.inputs))
        check_memory(4 * len(x) ** 2 * len(fit.order), f"The covariance of {len(x):,} points", "Use fewer.")
        covariance = fit.runs.outputs.add(fit.predict_jointly(x, include_noise)[1])
        return _in_kind_of(X, covariance[..., 0] if fit.runs.outputs.single else covariance)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The coefficient of determination, averaged over outputs."""
        outputs = self._checked_fit().runs.outputs
        if outputs.complex:
            return 1 - float(self._error(X, y, sample_weight).nanmean())
        weights = None if sample_weight is None else to_numpy(as_tensor(sample_weight, "sample_weight"))
        with torch.no_grad():
            return float(r2_score(to_numpy(outputs.read(y, "y")), to_numpy(self.predict(X)), sample_weight=weights))

    def validation_error(self, X: ArrayLike, y: ArrayLike) -> Result:
        """Each output's mean squared error on other runs, over their sample variance."""
        error = self._error(X, y, None)
        n = len(self._fitted.runs.outputs.read(y, "y"))
        return self._result(error * (n - 1) / n)

    @torch.no_grad()
    def _error(self, X: ArrayLike, y: object, sample_weight: object) -> Tensor:
        """Each output's mean squared error at some points, over the variance of a user's ``y``."""
        predicted = as_numbers(self.predict(X), "The prediction", self._fitted.runs.x.device)
        outputs = self._fitted.runs.outputs
        given = outputs.read(y, "y", predicted.device)
        wrongly_complex = given.is_complex() and not predicted.is_complex()
        if given.shape != predicted.shape or wrongly_complex or len(given) < 2:
            raise ValueError(
                f"y must hold at least 2 runs of the fitted outputs, of shape {tuple(predicted.shape)}; "
                f"got {tuple(given.shape)}."
            )
        given = as_columns(given.to(predicted))
        if sample_weight is None:
            weights = torch.ones_like(given[:, 0])
        else:
            weights = as_tensor(sample_weight, "sample_weight", given.device)
        return relative_error(given - as_columns(predicted), given, weights, outputs)

    def _at_table(self, function: Callable[[Tensor], list[Tensor]], X: object, width: int) -> list[Result]:
        """The ``(k, ..., m)`` results of a function of ``(k, d)`` points, ``width`` numbers for each, on a table."""
        is_single = self._fitted.runs.outputs.single

        def at_block(rows: object, start: int) -> list[Tensor]:
            points = self._points(rows, start)
            results = function(points.reshape(-1, points.shape[-1]))
            # The sum is the quicker test, but it can overflow where no value does.
            if not all(values.sum().isfinite() or values.isfinite().all() for values in results):
                raise ValueError("The surrogate overflows at some points, far outside the inputs' distributions.")
            return [each.reshape(points.shape[:-1] + each.shape[1 : -1 if is_single else None]) for each in results]

        with held_warnings() as held, torch.set_grad_enabled(holds_tensors(X) and torch.is_grad_enabled()):
            results = in_blocks(at_block, X, width)
        if held:  # Each block of a long table would repeat it.
            warn(*held[0])
        return [_in_kind_of(X, values) for values in results]

    def _points(self, X: object, start: int = 0) -> Tensor:
        """``(..., d)`` checked points, on the device of the fit. They are a table's rows from ``start``."""
        return checked_points(self._checked_fit().runs, X, start, type(self).__name__)

    def _checked_fit(self) -> Fit:
        check_is_fitted(self, "_fitted")
        return self._fitted

    def _result(self, values: Tensor) -> Result:
        """``(..., m)`` values in the kind and shape of the data that was fitted."""
        return self._fitted.runs.outputs.result(values)


def _in_kind_of(X: object, values: Tensor) -> Result:
    """A result in the kind of ``X``, and on its device."""
    if isinstance(X, Tensor):
        return values.to(X.device)
    return in_kind(values, holds_tensors(X))
