"""``Function``: a user's own function or module as a model. It is certain, so each of its paths is the function."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpce.core.memory import row_blocks
from torchpce.expansion.model import Model, Paths
from torchpce.expansion.prediction import Prediction
from torchpce.inputs import Inputs
from torchpce.solvers.module_projection import checked_columns, evaluating

# A function is called on this many points at a time.
_BATCH = 8192
# The work of a function whose cost is unknown. It earns the most points that any statistic takes.
_LEAST_WORK = 128


@dataclass(eq=False)
class Function(Model):
    """Some ``columns`` of a ``function`` from ``(k, d)`` tensors to ``(k,)`` or ``(k, m)`` outputs.

    ``x`` are the ``(n, d)`` points at which it was first tried, on its device.
    """

    function: Callable[[Tensor], Any]
    inputs: Inputs
    x: Tensor
    columns: Tensor

    is_certain = True
    may_be_too_rough = True  # The draws' sampling errors would add to every variance.

    def __post_init__(self) -> None:
        self.width = len(self.columns)
        self.noise = self.x.new_zeros(self.width)
        self.loo_residuals = self.x.new_zeros(len(self.x), self.width)
        parameters = self.function.parameters() if isinstance(self.function, nn.Module) else []
        self.work = _LEAST_WORK + sum(parameter.numel() for parameter in parameters) / 64

    def mean(self, x: Tensor) -> Tensor:
        with evaluating(self.function) as call:
            # A function may write into its argument.
            batches = [checked_columns(batch, call(batch.clone()))[:, self.columns] for batch in row_blocks(x, _BATCH)]
        return torch.cat(batches)

    def predict(self, x: Tensor) -> Prediction:
        mean = self.mean(x)
        return Prediction(mean, torch.zeros_like(mean))

    def paths(self, count: int, rng: object, cautious: bool = False) -> Paths:
        return partial(self._paths, count)

    def _paths(self, count: int, x: Tensor, prediction: Prediction | None = None) -> Tensor:
        return (prediction or self.predict(x)).mean.expand(count, -1, -1)

    def of_outputs(self, columns: Tensor) -> Self:
        return dataclasses.replace(self, columns=self.columns[columns])
