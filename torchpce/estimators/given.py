"""``from_function``, and the base that it shares with ``from_gpytorch``: a model that is given, and not fitted."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpce.core.arrays import output_names
from torchpce.core.errors import listing
from torchpce.core.modes import lasting_tensors
from torchpce.core.outputs import Outputs, as_columns
from torchpce.core.random import RandomState
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion.model import Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.models.function import Function
from torchpce.solvers.module_projection import checked_columns, evaluating

# A model without runs is first tried at this many points of the inputs' distribution.
_PROBES = 256


class GivenSurrogate(Surrogate):
    """A surrogate around a user's own function or model, which it can't train.

    So ``fit`` and ``cv_error`` raise an error. So does ``save``, since that model is code. ``pickle`` takes the
    surrogate, if it takes the model.
    """

    _can_refit = False
    _origin = "from_function"
    _to_refit = "To fit a surrogate to runs of a function, use AutoPCE."

    def __init__(self, inputs: Inputs | None = None, *, random_state: RandomState = 0) -> None:
        self.inputs = inputs
        self.random_state = random_state

    def _describe(self) -> str:
        return "A given function"

    def fit(self, *arguments: object, **options: object) -> NoReturn:
        """Raise an error: the model was given."""
        raise TypeError(f"A model from {self._origin} can't be fitted again. {self._to_refit}")

    def _cross_validate(self, fold_count: int) -> NoReturn:
        raise TypeError(
            f"Cross-validation would have to train the model on each fold, which {self._origin} can't do. "
            "Use validation_error on other runs, or the optimistic loo_error_."
        )

    def _to_record(self) -> NoReturn:
        raise TypeError(
            f"What {self._origin} was given is code, which a model file does not hold. Use pickle, or save a module's "
            "state_dict and convert it again."
        )


def from_function(
    function: Callable[[Tensor], Any], inputs: Inputs, outputs: str | Sequence[str] | None = None
) -> GivenSurrogate:
    """A model with every statistic, from a function that is cheap to call, such as a formula or a neural network.

    Tails and distributions are sampled from the function itself. It has no runs, and its intervals are the error of
    that sampling alone. Results are tensors. Each statistic calls the function anew, so it follows a module that is
    being trained, and moments and indices have gradients in the module's parameters.

    Args:
        function: Maps ``(k, d)`` tensors of physical values to ``(k,)`` or ``(k, m)`` outputs. An ``nn.Module`` runs
            in evaluation mode, on its own device and in its own dtype. A categorical input is its label's position.
        inputs: The distribution of each column.
        outputs: The outputs' names.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 1), "b": tp.Normal(0, 1)})
        >>> model = tp.from_function(lambda X: X.amax(dim=1), inputs)
        >>> print(f"{model.exceedance(3.5).value:.0e}")
        5e-04
    """
    if not callable(function):
        raise TypeError(f"function must be a function or a module of (k, d) tensors; got {type(function).__name__}.")
    surrogate = GivenSurrogate(inputs)
    inputs = as_inputs(inputs)
    with lasting_tensors(), torch.no_grad(), evaluating(function) as call:
        x = probe_points(inputs)
        y = call(x.clone())
        checked_columns(x, y)
        runs = probe_runs(inputs, x.to(y.device), y, outputs)
        columns = torch.arange(runs.y.shape[1], device=y.device)
        part = Part(Function(function, inputs, runs.x, columns), columns, 0 * runs.y[0], 0 * runs.y[0] + 1)
        surrogate._store(Fit(runs, [part]), runs, 0, named=False)
    return surrogate


def probe_points(inputs: Inputs) -> Tensor:
    """Return the ``(n, d)`` points at which a model without runs is first tried."""
    return inputs.sample(_PROBES, "sobol", random_state=0)


def probe_runs(inputs: Inputs, x: Tensor, y: Tensor, names: str | Sequence[str] | None = None) -> Runs:
    """Return what stands for runs where a model gave ``(n,)`` or ``(n, m)`` values at the ``probe_points``."""
    columns = as_columns(y)
    names = output_names(y.shape[1:]) if names is None else names
    labels = [names] if isinstance(names, str) else list(map(str, names))
    if len(set(labels)) != len(labels) or len(labels) != columns.shape[1]:
        raise ValueError(
            f"outputs must have a different name for each of the {columns.shape[1]} outputs; got {listing(labels)}."
        )
    outputs: Outputs = Outputs(tuple(labels), single=y.ndim == 1, tensor=True)
    # An output that is level at these points may still vary elsewhere.
    constant = torch.zeros(len(labels), dtype=torch.bool, device=y.device)
    return Runs(inputs, x, columns, torch.ones_like(x[:, 0]), outputs, constant, (), are_probes=True)
