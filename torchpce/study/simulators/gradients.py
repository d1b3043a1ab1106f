"""The gradients of a simulator that is written in torch."""

from collections.abc import Callable
from typing import overload

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import FloatArray, Result, as_tensor, holds_tensors, in_kind


@overload
def differentiate(simulator: Callable[[Tensor], Tensor], X: Tensor) -> tuple[Tensor, Tensor]: ...
@overload
def differentiate(simulator: Callable[[Tensor], Tensor], X: ArrayLike) -> tuple[FloatArray, FloatArray]: ...
def differentiate(simulator: Callable[[Tensor], Tensor], X: ArrayLike | Tensor) -> tuple[Result, Result]:
    """A torch simulator's outputs at ``(n, d)`` points and their gradients, for ``fit(X, y, gradients=...)``.

    It takes one call on all points, and one backward pass for each output.

    Args:
        simulator: Maps a float64 tensor ``(n, d)`` to ``(n,)`` or ``(n, m)`` outputs, each row from its own row alone.
        X: The points.

    Returns:
        The outputs, and their ``(n, d)`` or ``(n, d, m)`` gradients, in the kind of ``X``.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> y, gradients = tp.differentiate(lambda X: X[:, 0] * X[:, 1], np.array([[2.0, 3.0]]))
        >>> y, gradients
        (array([6.]), array([[3., 2.]]))
    """
    with torch.inference_mode(False), torch.enable_grad():
        x = as_tensor(X, "X").detach().clone().requires_grad_()
        if x.ndim != 2:
            raise ValueError(f"X must have shape (n, d); got {tuple(x.shape)}.")
        y = simulator(x)
        if not (isinstance(y, Tensor) and y.requires_grad):
            raise TypeError("The simulator's result has no autograd history. Keep it in torch from X to y.")
        if y.ndim not in (1, 2) or len(y) != len(x):
            raise ValueError(f"The simulator must return ({len(x)},) or ({len(x)}, m) outputs; got {tuple(y.shape)}.")
        if y.ndim == 1:
            gradients = _gradient(y, x)
        else:
            by_output = [_gradient(column, x) for column in y.T]
            gradients = torch.stack(by_output, dim=-1)
    as_tensors = holds_tensors(X)
    return in_kind(y.detach(), as_tensors), in_kind(gradients, as_tensors)


def _gradient(column: Tensor, x: Tensor) -> Tensor:
    """The ``(n, d)`` gradients of one ``(n,)`` output. Rows are independent, so one pass on their sum gives all."""
    if column.is_complex():
        return torch.complex(_gradient(column.real, x), _gradient(column.imag, x))
    return torch.autograd.grad(column.sum(), x, retain_graph=True, materialize_grads=True)[0]
