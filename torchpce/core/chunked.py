"""Evaluating a function of many points a few at a time, so that memory stays flat, backward too."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import holds_tensors
from torchpce.core.memory import cache_size, chunks

# Up to this many intermediate numbers, keeping them for the backward pass beats recomputing them.
_KEPT = 2**22
# A user's table is converted and checked this many numbers at a time.
_BLOCK = 2**21
# A vector of this length is no single point, so it is a column.
_SHORTEST_COLUMN = 2**12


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
    blocks = _blocks(X, outputs)
    if blocks is None:
        return function(X, 0)
    results: list[Tensor] = []
    for block in blocks:
        rows = X.iloc[block] if hasattr(X, "iloc") else X[block]
        found = function(rows, block.start)
        if not results:
            row_count = blocks[-1].stop
            results = [values.new_empty(row_count, *values.shape[1:]) for values in found]
        for whole, values in zip(results, found, strict=True):
            whole[block] = values
    return results


def _blocks(X: object, outputs: int) -> list[slice] | None:
    """The rows of each block of a user's table, or ``None`` if it is to be taken whole."""
    is_long_list = isinstance(X, list) and len(X) > _BLOCK // 64 and not holds_tensors(X)
    shape: tuple[int, ...] = np.shape(cast("list[Any]", X)) if is_long_list else getattr(X, "shape", ())
    if not shape or hasattr(X, "toarray"):
        return None
    if len(shape) == 1 and shape[0] < _SHORTEST_COLUMN:
        return None
    columns = shape[-1] if len(shape) > 1 else 1
    width = math.prod(shape[1:-1]) * max(outputs, columns)
    if shape[0] * width <= _BLOCK:
        return None
    return list(chunks(shape[0], width, _BLOCK))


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
        function, parts, *tensors = inputs
        ctx.function = function
        ctx.parts = parts
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, *shared = ctx.saved_tensors
        x_gradient = None
        shared_gradients = [torch.zeros_like(tensor) for tensor in shared]
        for part in ctx.parts:
            pull_back = torch.func.vjp(ctx.function, x[part], *shared)[1]
            row_gradients, *shared_terms = pull_back(grads[0][part])
            del pull_back  # It holds this part's intermediate numbers.
            if x_gradient is None:
                x_gradient = row_gradients.new_empty(x.shape)
            x_gradient[part] = row_gradients
            shared_gradients = [total + term for total, term in zip(shared_gradients, shared_terms, strict=True)]
        return None, None, x_gradient, *shared_gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        x, *shared = ctx.saved_tensors
        x_tangent, *shared_tangents = [
            torch.zeros_like(tensor) if tangent is None else tangent
            for tensor, tangent in zip(ctx.saved_tensors, tangents[2:], strict=True)
        ]
        results = []
        for part in ctx.parts:
            derivative = torch.func.jvp(ctx.function, (x[part], *shared), (x_tangent[part], *shared_tangents))[1]
            results.append(derivative)
        return torch.cat(results)
