"""A fit's predictions in the shape and kind that a user expects, and their error on given runs."""

from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpce.core.arrays import Result, as_numbers, as_tensor, in_kind, safe_sqrt
from torchpce.core.outputs import Outputs, as_columns
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import relative_error

if TYPE_CHECKING:
    import pandas

#: Points that are known not to be a tensor, so that the results are NumPy.
NonTensor: TypeAlias = "NDArray[Any] | pandas.DataFrame | pandas.Series[Any] | list[Any] | tuple[Any, ...]"


def predict_outputs(fit: Fit, points: Tensor, return_std: bool, include_noise: bool) -> list[Tensor]:
    """The ``(...)`` or ``(..., m)`` mean and, on request, standard deviation at ``(..., d)`` checked points."""
    outputs = fit.runs.outputs
    mean, std = fit.predict(points.reshape(-1, points.shape[-1]), return_std, include_noise)
    _check_overflow(mean)
    results = [outputs.join(mean)]
    if std is not None:
        _check_overflow(std)
        results.append(safe_sqrt(outputs.add(std.square())) if outputs.complex else std)
    output_axis = () if outputs.single else (len(outputs.names),)
    return [values.reshape(points.shape[:-1] + output_axis) for values in results]


def _check_overflow(values: Tensor) -> None:
    # The sum is the quicker test, but it can overflow where no value does.
    if not (values.sum().isfinite() or values.isfinite().all()):
        raise ValueError("The surrogate overflows at some points, far outside the inputs' distributions.")


def in_kind_of(X: object, values: Tensor) -> Result:
    """A result in the kind of ``X``, and on its device."""
    if isinstance(X, Tensor):
        return values.to(X.device)
    return in_kind(values, tensor=False)


def prediction_error(predicted: Tensor, y: object, sample_weight: object, outputs: Outputs) -> Tensor:
    """Each output's mean squared error of ``(n,)`` or ``(n, m)`` predictions, over the variance of a user's ``y``."""
    given = as_numbers(y, "y", predicted.device)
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
