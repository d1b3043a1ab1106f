"""A fit's predictions in the shape and kind that a user expects, and their error on given runs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpce.core.arrays import Result, as_tensor, as_vector, holds_tensors, in_kind, safe_sqrt
from torchpce.core.chunked import in_blocks
from torchpce.core.errors import held_warnings, warn
from torchpce.core.outputs import Outputs, as_columns
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import relative_error

if TYPE_CHECKING:
    import pandas

#: Points that are known not to be a tensor, so that the results are NumPy.
NonTensor: TypeAlias = "NDArray[Any] | pandas.DataFrame | pandas.Series[Any] | list[Any] | tuple[Any, ...]"


def at_table(
    function: Callable[[Tensor], list[Tensor]], X: object, read_points: Callable[[object, int], Tensor], width: int
) -> list[Result]:
    """The results of a function on a user's table, block by block, in the table's kind.

    Args:
        function: Takes ``(..., d)`` checked points.
        X: The table.
        read_points: Gives those points, from some rows and the place of the first.
        width: How many numbers the function gives for a point.
    """
    track_gradients = holds_tensors(X) and torch.is_grad_enabled()
    with held_warnings() as held, torch.set_grad_enabled(track_gradients):
        results = in_blocks(lambda rows, start: function(read_points(rows, start)), X, width)
    if held:  # Each block of a long table would repeat it.
        warn(*held[0])
    return [in_kind_of(X, values) for values in results]


def predict_outputs(fit: Fit, points: Tensor, return_std: bool, include_noise: bool) -> list[Tensor]:
    """The ``(...)`` or ``(..., m)`` mean and, on request, standard deviation at ``(..., d)`` checked points."""
    outputs = fit.runs.outputs
    x = points.reshape(-1, points.shape[-1])
    mean, std = fit.predict(x, include_noise) if return_std else (fit.mean(x), None)
    _check_overflow(mean)
    results = [outputs.join(mean)]
    if std is not None:
        _check_overflow(std)
        results.append(safe_sqrt(outputs.add(std.square())) if outputs.complex else std)
    output_axis = () if outputs.single else (len(outputs.names),)
    return [values.reshape(points.shape[:-1] + output_axis) for values in results]


def read_levels(levels: object, fit: Fit) -> Tensor:
    """The probability, or the vector of them, at which a user wants a fit's quantiles."""
    if fit.runs.outputs.complex:
        raise ValueError("A complex output has no quantiles. Fit the magnitude, or the real and imaginary parts.")
    given = as_vector(levels, "levels", fit.runs.x.device).detach()
    if not ((given > 0) & (given < 1)).all():
        raise ValueError(
            f"levels must be probabilities strictly between 0 and 1, such as [0.025, 0.975]; got {given.tolist()}."
        )
    return given


def output_quantiles(fit: Fit, points: Tensor, levels: Tensor) -> Tensor:
    """``(..., *levels.shape)`` quantiles at ``(..., d)`` checked points, with a last axis for several outputs."""
    quantiles = fit.quantiles(points.reshape(-1, points.shape[-1]), levels.reshape(-1))
    _check_overflow(quantiles)
    outputs = fit.runs.outputs
    output_axis = () if outputs.single else (len(outputs.names),)
    return quantiles.reshape(points.shape[:-1] + levels.shape + output_axis)


def _check_overflow(values: Tensor) -> None:
    # The sum is the quicker test, but it can overflow where no value does.
    if not (values.sum().isfinite() or values.isfinite().all()):
        raise ValueError("The surrogate overflows at some points, far outside the inputs' distributions.")


def in_kind_of(X: object, values: Tensor) -> Result:
    """A result in the kind of ``X``, and on its device."""
    if isinstance(X, Tensor):
        return values.to(X.device)
    return in_kind(values, holds_tensors(X))


def prediction_error(predicted: Tensor, y: object, sample_weight: object, outputs: Outputs) -> Tensor:
    """Each output's mean squared error of ``(n,)`` or ``(n, m)`` predictions, over the variance of a user's ``y``."""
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
