"""``GermKernel``: a kernel that is a function of the standardised germ, and its ``Gram``."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.kernels.gram import AutogradValue, Gram, GramValue, PairwiseKernels
from torchpce.gp.kernels.hyperparameters import PooledKernel, constrained
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs


class GermKernel(PooledKernel):
    """A kernel on physical inputs, whose lengths are in standard deviations of the germ.

    A subclass defines ``evaluate``. It takes the hyperparameters as an argument, so that a fit can call it at any
    values, on runs that were standardised once.

    A categorical input becomes a column for each label, which says whether a point has it. So all labels start out
    equally far apart.

    Attributes:
        owners: The input that each standardised column belongs to.
        labels: The position and the probability of each column's label, or -1 and 0.
    """

    spreads: Tensor
    _has_values_by_label = False  # Whether each column has its own hyperparameters, and not just each input.

    def __init__(self, inputs: Inputs | Any, **options: Any) -> None:
        inputs = as_inputs(inputs)
        owners, labels = _columns(inputs)
        count = len(owners) if self._has_values_by_label else len(inputs)
        super().__init__(**({"ard_num_dims": count} | options))
        self.owners = owners
        self.labels = labels
        self.inputs = inputs
        self.germ = inputs.germ_map()
        spreads = [family.spread for family in inputs.families]
        self.register_buffer("spreads", torch.tensor(spreads, dtype=torch.float64, device="cpu"), persistent=False)

    def standardise(self, x: Tensor) -> Tensor:
        """Physical values as their germ, over its standard deviation."""
        u = self.germ(x) / self.spreads.to(x)
        if not self.inputs.categories:
            return u
        positions, shares = x.new_tensor(self.labels).T
        indicators = (x[..., self.owners].round() == positions).to(x) - shares
        return torch.where(positions >= 0, indicators, u[..., self.owners])

    def _varying(self) -> Tensor:
        return super()._varying()[self.owners] if self._has_values_by_label else super()._varying()

    def evaluate(self, values: Mapping[str, Tensor], u1: Tensor, u2: Tensor, diag: bool = False) -> Tensor:
        """``(..., n1, n2)`` the kernel between standardised points, or its diagonal, at these hyperparameters."""
        raise NotImplementedError

    def starts(self) -> list[Tensor]:
        """Raw vectors, the best of which a search starts from."""
        return [self.pooled_prior.centre]

    def values(self) -> dict[str, Tensor]:
        """The kernel's own hyperparameters, by name."""
        raws = self.named_parameters(recurse=False)
        return {name.removeprefix("raw_"): constrained(self, name.removeprefix("raw_"), raw) for name, raw in raws}

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.evaluate(self.values(), self.standardise(x1), self.standardise(x2), diag)


def _columns(inputs: Inputs) -> tuple[list[int], list[tuple[float, float]]]:
    """Each standardised column's input, and its label's position and probability, or -1 and 0 if it has no label."""
    owners = []
    labels: list[tuple[float, float]] = []
    for i in range(len(inputs)):
        probabilities = inputs.categories[i].parameters["probabilities"] if i in inputs.categories else []
        own = list(enumerate(probabilities)) if len(probabilities) > 2 else [(-1, 0.0)]
        owners += [i] * len(own)
        labels += own
    return owners, labels


class GermGram(Gram):
    """The ``Gram`` of a pooled ``GermKernel`` at ``(n, d)`` runs. ``points`` are those runs, standardised."""

    kernel: GermKernel

    def __init__(self, kernel: GermKernel, x: Tensor) -> None:
        self.kernel = kernel.to(x.device)
        self.inputs = kernel.inputs
        self.x = x.detach()
        self.points = kernel.standardise(self.x)
        self.size = kernel.pooled_prior.size
        own = kernel.values()
        self._given = {name: own[name].detach() for name in own if name not in kernel.pooled_prior.names}

    def values(self, raw_parameters: Tensor) -> dict[str, Tensor]:
        """``(..., 1, d)`` hyperparameters by name: those of the raw vector, and those that were given."""
        return self._given | self.kernel.values_at(raw_parameters, like=self.x)

    def at(self, raw_parameters: Tensor, negligible: float = 0.0) -> GramValue:
        return AutogradValue(self._matrix, raw_parameters)

    def fixed(self, raw_states: Tensor) -> PairwiseKernels:
        values = {name: value.expand(len(raw_states), 1, -1) for name, value in self.values(raw_states).items()}
        return PairwiseKernels(self.kernel.standardise, partial(self.kernel.evaluate, values), self.x, len(raw_states))

    def kernel_at(self, raw_parameters: Tensor) -> GermKernel:
        return self.kernel.at(raw_parameters)

    def of_runs(self, x: Tensor, derivatives: Derivatives | None) -> "GermGram":
        return type(self)(self.kernel, x)

    def starts(self) -> list[Tensor]:
        return self.kernel.starts()

    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        return self.kernel.pooled_prior.penalty(raw_parameters)

    def precision(self, raw_parameters: Tensor) -> Tensor:
        return self.kernel.pooled_prior.precision(raw_parameters)

    def _matrix(self, raw_parameters: Tensor) -> Tensor:
        return self.kernel.evaluate(self.values(raw_parameters), self.points, self.points)
