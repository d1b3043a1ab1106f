"""Inverting a rising function at many values at once."""

from collections.abc import Callable

import torch
from torch import Tensor

#: From ``(n,)`` points and their ``(n, ...)`` parameters to the values and the slopes there.
Rising = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_MOST_STEPS = 100


def invert(function: Rising, parameters: Tensor, target: Tensor, start: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The points between ``low`` and ``high`` where the function meets ``target``, or the nearer end.

    Newton's method, which bisects whenever it would leave the bracket or is slow. The result has the gradient of the
    implicit function in ``parameters`` and ``target``.
    """
    roots = _bracketed_newton(function, parameters, target, start, low, high)
    if not (torch.is_grad_enabled() and (parameters.requires_grad or target.requires_grad)):
        return roots
    # One more step of Newton's has that gradient. Its value is taken out again.
    value, slope = function(roots, parameters)
    least_slope = torch.finfo(slope.dtype).tiny ** 0.25
    step = (value - target) / slope.detach().clamp_min(least_slope)
    return roots - (step - step.detach())


@torch.no_grad()
def _bracketed_newton(
    function: Rising, parameters: Tensor, target: Tensor, start: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """``(n,)`` roots. Each step works only on the rows that have not converged."""
    x = start.clamp(low, high)
    roots = x.clone()
    rows = torch.arange(len(start), device=start.device)
    last_move = high - low
    precision = torch.finfo(x.dtype).eps ** 0.5
    for _ in range(_MOST_STEPS):
        value, slope = function(x, parameters)
        miss = value - target
        low = torch.where(miss < 0, x, low)
        high = torch.where(miss > 0, x, high)

        step = miss / slope
        newton = x - step
        is_safe = (newton >= low) & (newton <= high) & (step.abs() <= last_move)
        moved = torch.where(is_safe, newton, (low + high) / 2)
        roots[rows] = moved
        last_move = (moved - x).abs()

        is_unfinished = (miss.abs() > precision) & (last_move > precision**2 * x.abs())
        unfinished = is_unfinished.nonzero()[:, 0]
        if not len(unfinished):
            break
        x = moved[unfinished]
        rows = rows[unfinished]
        target = target[unfinished]
        parameters = parameters[unfinished]
        low = low[unfinished]
        high = high[unfinished]
        last_move = last_move[unfinished]
    return roots
