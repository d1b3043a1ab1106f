"""The gradients of a simulator that is written in torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, in_kind


def differentiate(simulator: Callable[[Tensor], Tensor], X: Any) -> tuple[Any, Any]:
    """A torch simulator's outputs at ``(n, d)`` points and their gradients, for ``fit(X, y, gradients=...)``.

    It takes one call on all points, and one backward pass for each output.

    Args:
        simulator: Maps a float64 tensor ``(n, d)`` to ``(n,)`` or ``(n, m)`` outputs, each row from its own row alone.
        X: The points.

    Returns:
        The outputs, and their ``(n, d)`` or ``(n, d, m)`` gradients, in the kind of ``X``.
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

        def gradient(column: Tensor) -> Tensor:
            if column.is_complex():
                return torch.complex(gradient(column.real), gradient(column.imag))
            return torch.autograd.grad(column.sum(), x, retain_graph=True, materialize_grads=True)[0]

        gradients = gradient(y) if y.ndim == 1 else torch.stack([gradient(column) for column in y.T], dim=-1)
    return in_kind(y.detach(), isinstance(X, Tensor)), in_kind(gradients, isinstance(X, Tensor))
