"""A fit as modules: ``Predictor`` for its prediction, and ``SampledFunctions`` for its paths."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchpce.core.arrays import ArrayModule, Result, holds_tensors, in_kind
from torchpce.core.memory import check_memory
from torchpce.core.outputs import as_columns
from torchpce.expansion import Basis, Expansion
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import relative_error
from torchpce.inputs import Inputs, Marginal
from torchpce.inputs.widened import widened_sample
from torchpce.solvers.least_squares import LinearFit
from torchpce.statistics.quasi_monte_carlo import quasi_points

T = TypeVar("T")

_ERROR_POINTS = 2**12
# What holds no tensors of a fit, or keeps its own on the host wherever the fit is.
_UNMOVED = (Inputs, Marginal, type, FunctionType, ModuleType)


class Predictor(ArrayModule):
    """Maps ``(..., d)`` physical values to a fit's ``(...)`` or ``(..., m)`` predictions, differentiably.

    It holds a frozen copy of the fit, with no parameters and an empty ``state_dict``; pickle it to store it. The copy
    follows ``.to(device)``. It always computes in float64, which a kernel's coefficients need, and gives its results in
    the module's dtype.
    """

    _placement: Tensor  # Empty. It has the module's device and dtype.

    def __init__(self, fit: Fit, function: Callable[[Tensor], Tensor] | None = None) -> None:
        super().__init__()
        x = fit.runs.x
        function = function or fit.mean
        function(x[:1])  # Whatever a model computes at its first use is then in the copy.
        self._fit, self._function = _copy_on((fit, function), x.device)
        self.register_buffer("_placement", x.new_empty(0), persistent=False)

    def forward(self, x: Any) -> Result:
        runs = self._fit.runs
        d = len(runs.inputs)
        if isinstance(x, Tensor) and x.shape[-1:] == (d,) and x.is_floating_point():
            points = x.double()
        else:
            points = runs.inputs.columns(x, self._placement.device)
        y = runs.outputs.join(self._function(points.reshape(-1, d)).to(self._placement.dtype))
        output_axis = () if runs.outputs.single else y.shape[-1:]
        return in_kind(y.reshape(y.shape[:-2] + points.shape[:-1] + output_axis), holds_tensors(x))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self._placement.device != self._fit.runs.x.device:
            self._fit, self._function = _copy_on((self._fit, self._function), self._placement.device)
        return self

    def extra_repr(self) -> str:
        runs = self._fit.runs
        return f"inputs={len(runs.inputs)}, outputs={len(runs.outputs.names)}" + (
            "" if runs.are_probes else f", runs={len(runs.x)}"
        )


class SampledFunctions(Predictor):
    """Maps ``(k, d)`` physical values to the ``(count, k)`` or ``(count, k, m)`` values of a fit's posterior paths.

    Each path is one function: it has the same value at a point whenever it is asked, and it has gradients. The module
    is frozen, and follows devices and dtypes, as a ``Predictor`` does.
    """

    def __init__(self, fit: Fit, count: int, rng: np.random.Generator) -> None:
        super().__init__(fit, fit.paths(count, rng))
        self.count = count

    def extra_repr(self) -> str:
        return f"count={self.count}, {super().extra_repr()}"


@torch.no_grad()
def expansion_error(fit: Fit, expansion: Expansion) -> Tensor:
    """``(m,)`` the mean squared difference of an expansion from a fit's prediction, over the latter's variance."""
    x = quasi_points(expansion.inputs, _ERROR_POINTS, 0, fit.runs.x.device)
    predicted = fit.mean(x)
    differences = as_columns(expansion(x)) - predicted
    error = relative_error(differences, predicted, torch.ones_like(x[:, 0]), fit.runs.outputs)
    varies = fit.runs.outputs.add(~fit.runs.constant)
    return torch.where(varies, error, 0.0)


def projected_coefficients(fit: Fit, basis: Basis) -> tuple[Tensor, Tensor]:
    """Return the ``(terms, m)`` mean and the ``(terms, terms, m)`` covariance of a fit's projection on a basis."""
    count = max(2048, 4 * len(basis))
    check_memory(4 * count**2 * len(fit.order), f"The posterior of {len(basis):,} coefficients", "Ask for fewer terms.")
    x, weights = (each.to(fit.runs.x.device) for each in widened_sample(basis.inputs, count, np.random.default_rng(0)))
    roots = weights.sqrt()
    projection = LinearFit(basis(x) * roots[:, None]).matrix() * roots
    mean, covariance = fit.predict_jointly(x, noise=False)
    return projection @ mean, (projection @ covariance.movedim(2, 0) @ projection.T).movedim(0, 2)


def _copy_on(source: T, device: torch.device) -> T:
    """A deep copy whose tensors are on a device, and have no autograd history."""
    copies: dict[int, object] = {}
    seen = set()
    pending: list[object] = [source]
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
    return copy.deepcopy(source, copies)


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
