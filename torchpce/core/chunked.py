"""Evaluating a function of many points a few at a time, so that memory stays flat, backward too."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.memory import cache_size, chunks

# Up to this many intermediate numbers, keeping them for the backward pass beats recomputing them.
_KEPT = 2**22
# A user's table is converted and checked this many numbers at a time.
_BLOCK = 2**21


def in_chunks(function: Callable[..., Tensor], x: Tensor, width: int, *shared: Tensor) -> Tensor:
    """``function(x, *shared)`` for a function that treats the rows of ``x`` independently.

    Args:
        function: Gives one row of results for each row of its first argument.
        x: ``(n, ...)`` points.
        width: About how many numbers the function works on for each point.
        shared: The other tensors that the result should be differentiable in.
    """
    if torch.compiler.is_compiling():
        return function(x, *shared)
    parts = list(chunks(len(x), width, cache_size(x), least=64))
    if len(parts) == 1:
        return function(x, *shared)
    if len(x) * width <= _KEPT:
        return torch.cat([function(x[part], *shared) for part in parts])
    return _Recomputed.apply(function, parts, x, *shared)


def in_blocks(function: Callable[[Any, int], Sequence[Tensor]], X: Any, outputs: int) -> Sequence[Tensor]:
    """The results of ``function(rows, their start)`` on a user's table, which is never copied or converted whole."""
    shape: Any = np.shape(X) if isinstance(X, list) and len(X) > _BLOCK // 64 else getattr(X, "shape", ())
    width = math.prod(shape[1:-1]) * max(outputs, shape[-1] if len(shape) > 1 else 1)
    # A vector of that length is no single point, so it is a column.
    if not len(shape) or shape[0] * width <= _BLOCK or (len(shape) == 1 and shape[0] < 2**12) or hasattr(X, "toarray"):
        return function(X, 0)
    results = list[Tensor]()
    for part in chunks(shape[0], width, _BLOCK):
        found = function(X.iloc[part] if hasattr(X, "iloc") else X[part], part.start)
        results = results or [values.new_empty(shape[0], *values.shape[1:]) for values in found]
        for whole, values in zip(results, found, strict=True):
            whole[part] = values
    return results


class _Recomputed(torch.autograd.Function):
    """Like ``torch.utils.checkpoint`` on each part, but composable with ``torch.func``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Tensor], parts: list[slice], x: Tensor, *shared: Tensor) -> Tensor:
        # Writing into one result keeps small survivors from fragmenting the heap between large temporaries.
        first = function(x[parts[0]], *shared)
        result = first.new_empty(len(x), *first.shape[1:])
        result[parts[0]] = first
        for part in parts[1:]:
            result[part] = function(x[part], *shared)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, ctx.parts, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, *shared = ctx.saved_tensors
        by_point, totals = None, [torch.zeros_like(tensor) for tensor in shared]
        for part in ctx.parts:
            rows, *rest = torch.func.vjp(ctx.function, x[part], *shared)[1](grads[0][part])
            by_point = rows.new_empty(x.shape) if by_point is None else by_point
            by_point[part] = rows
            totals = [total + term for total, term in zip(totals, rest, strict=True)]
        return None, None, by_point, *totals

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        x, *shared = ctx.saved_tensors
        given = zip(tangents[2:], ctx.saved_tensors, strict=True)
        dx, *rest = (torch.zeros_like(value) if tangent is None else tangent for tangent, value in given)
        return torch.cat([torch.func.jvp(ctx.function, (x[p], *shared), (dx[p], *rest))[1] for p in ctx.parts])
