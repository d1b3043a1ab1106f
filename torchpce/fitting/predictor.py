"""``Predictor``: any fit's prediction as a module, and how closely an expansion matches it."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import TYPE_CHECKING, Any, Self, overload

import torch
from torch import Tensor, nn

from torchpce.core.arrays import FloatArray, Result, holds_tensors, in_kind
from torchpce.core.outputs import as_columns
from torchpce.expansion import Expansion
from torchpce.fitting.fit import ConstantModel, Fit
from torchpce.fitting.runs import relative_error
from torchpce.inputs import Inputs, Marginal
from torchpce.models.components import Components
from torchpce.models.linear import LinearModel
from torchpce.models.truncated import TruncatedProcess
from torchpce.statistics.quasi_monte_carlo import quasi_points

_ERROR_POINTS = 2**12
# What holds no tensors of a fit, or keeps its own on the host wherever the fit is.
_UNMOVED = (Inputs, Marginal, type, FunctionType, ModuleType)


class Predictor(nn.Module):
    """Maps ``(..., d)`` physical values to a fit's ``(...)`` or ``(..., m)`` predictions, differentiably.

    It holds a frozen copy of the fit, with no parameters and an empty ``state_dict``; pickle it to store it. The copy
    follows ``.to(device)``. It always computes in float64, which a kernel's coefficients need, and gives its results in
    the module's dtype.
    """

    _placement: Tensor  # Empty. It has the module's device and dtype.

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        x = fit.runs.x
        fit.predict(x[:1])  # Whatever a model computes at its first use is then in the copy.
        self._fit = _copy_on(fit, x.device)
        self.register_buffer("_placement", x.new_empty(0), persistent=False)

    if TYPE_CHECKING:  # torch declares that calling a module gives Any.

        @overload
        def __call__(self, x: Tensor) -> Tensor: ...
        @overload
        def __call__(self, x: Any) -> FloatArray: ...
        def __call__(self, x: Any) -> Result: ...

    def forward(self, x: Any) -> Result:
        runs = self._fit.runs
        d = len(runs.inputs)
        if isinstance(x, Tensor) and x.shape[-1:] == (d,) and x.is_floating_point():
            points = x.double()
        else:
            points = runs.inputs.columns(x, self._placement.device)
        columns, _ = self._fit.predict(points.reshape(-1, d))
        y = runs.outputs.join(columns.to(self._placement.dtype))
        output_axis = () if runs.outputs.single else y.shape[1:]
        return in_kind(y.reshape(points.shape[:-1] + output_axis), holds_tensors(x))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self._placement.device != self._fit.runs.x.device:
            self._fit = _copy_on(self._fit, self._placement.device)
        return self

    def extra_repr(self) -> str:
        runs = self._fit.runs
        return f"inputs={len(runs.inputs)}, outputs={len(runs.outputs.names)}, runs={len(runs.x)}"


def is_polynomial(fit: Fit) -> bool:
    """Whether a fit predicts with a finite expansion, so that the mean of its coefficients is exact."""
    models: list[object] = []
    for part in fit.parts:
        models += part.model.processes if isinstance(part.model, Components) else [part.model]
    return all(isinstance(model, ConstantModel | LinearModel | TruncatedProcess) for model in models)


@torch.no_grad()
def expansion_error(fit: Fit, expansion: Expansion) -> Tensor:
    """``(m,)`` the mean squared difference of an expansion from a fit's prediction, over the latter's variance."""
    x = quasi_points(expansion.basis, _ERROR_POINTS)
    predicted, _ = fit.predict(x)
    differences = as_columns(expansion(x)) - predicted
    error = relative_error(differences, predicted, torch.ones_like(x[:, 0]), fit.runs.outputs)
    varies = fit.runs.outputs.add(~fit.runs.constant)
    return torch.where(varies, error, 0.0)


def _copy_on(fit: Fit, device: torch.device) -> Fit:
    """A deep copy whose tensors are on a device, and have no autograd history."""
    copies: dict[int, object] = {}
    seen = set()
    pending: list[object] = [fit]
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, _UNMOVED):
            continue
        seen.add(id(item))
        if isinstance(item, Tensor):
            moved = item.detach().to(device, copy=True)
            copies[id(item)] = nn.Parameter(moved, requires_grad=False) if isinstance(item, nn.Parameter) else moved
        else:
            pending.extend(_members(item))
    return copy.deepcopy(fit, copies)


def _members(item: object) -> Iterable[object]:
    """What an object holds."""
    if isinstance(item, dict):
        return [*item.keys(), *item.values()]
    if isinstance(item, list | tuple | set):
        return item
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType):
        return [item.__self__]
    return getattr(item, "__dict__", {}).values()
