"""``Runs``: a checked table, in the form that fitting needs."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import NumericalWarning, warn
from torchpce.core.outputs import Outputs
from torchpce.inputs import Inputs
from torchpce.solvers.cross_validation import Fold, make_folds

INFERRED = "The inputs' distributions were inferred from the runs; every statistic depends on them."
# An output that varies by less than this share of its size holds nothing but rounding error.
ROUNDING = 5e-14


@dataclass(frozen=True)
class Runs:
    """Distinct runs with positive weights.

    Attributes:
        inputs: The inputs, as declared or inferred.
        x: ``(n, d)`` physical values.
        y: ``(n, m)`` real columns of the outputs, with their autograd history.
        weights: ``(n,)`` factors on the squared residuals.
        outputs: The outputs' names and kind.
        constant: ``(m,)`` which columns never vary.
        notes: What was inferred, merged or dropped, in sentences.
        gradients: ``(n, d, m)`` derivatives of the columns in the inputs, NaN where unknown, if any were given.
    """

    inputs: Inputs
    x: Tensor
    y: Tensor
    weights: Tensor
    outputs: Outputs
    constant: Tensor
    notes: tuple[str, ...]
    gradients: Tensor | None = None

    @property
    def differentiable(self) -> bool:
        """Whether the outputs or their gradients are in a caller's autograd graph."""
        return self.y.requires_grad or (self.gradients is not None and self.gradients.requires_grad)

    def rows(self, rows: Tensor) -> "Runs":
        """Some of the runs."""
        y = self.y[rows]
        constant = self.constant | is_constant(y.detach(), ROUNDING)
        gradients = None if self.gradients is None else self.gradients[rows]
        return dataclasses.replace(
            self, x=self.x[rows], y=y, weights=self.weights[rows], constant=constant, gradients=gradients
        )

    def detached(self) -> "Runs":
        """The runs without autograd history."""
        return dataclasses.replace(
            self, y=self.y.detach(), gradients=None if self.gradients is None else self.gradients.detach()
        )

    def sites(self) -> Tensor:
        """``(n,)`` labels on the host, equal for runs at the same point."""
        return torch.from_numpy(np.unique(to_numpy(self.x), axis=0, return_inverse=True)[1].ravel())

    @property
    def has_repeats(self) -> bool:
        """Whether some runs are at the same point. They differ, since exact copies were merged."""
        return int(self.sites().max()) + 1 < len(self.x)

    @property
    def constant_outputs(self) -> Tensor:
        """Which outputs never vary."""
        return self.outputs.add((~self.constant).long()) == 0

    def repeat_scatter(self) -> float:
        """The largest variance among runs at the same point, over an output's whole variance."""
        sites, y = self.sites().to(self.x.device), self.y.detach()
        counts = sites.bincount()
        if len(counts) == len(y):
            return 0.0
        means = y.new_zeros(len(counts), y.shape[1]).index_add(0, sites, y) / counts[:, None]
        return float(self.relative_error(y - means[sites]).max()) * len(y) / (len(y) - len(counts))

    def without_repeats(self, option: str) -> "Runs":
        """Runs at the same point, averaged: without noise, which ``option`` rules out, no function fits both."""
        if not self.has_repeats:
            return self
        warn(f"Runs at the same point differ, which {option} rules out. Their mean is used.", NumericalWarning)
        sites = self.sites().to(self.x.device)
        count = int(sites.max()) + 1
        weights = self.weights.new_zeros(count).index_add(0, sites, self.weights)

        def mean(values: Tensor) -> Tensor:
            shares = (self.weights / weights[sites]).view(-1, *[1] * (values.ndim - 1))
            return values.new_zeros(count, *values.shape[1:]).index_add(0, sites, values * shares)

        gradients = None if self.gradients is None else mean(self.gradients)
        x = self.x.new_zeros(count, self.x.shape[1]).index_copy(0, sites, self.x)
        merged = dataclasses.replace(self, x=x, y=mean(self.y), weights=weights, gradients=gradients)
        return merged.rows(torch.arange(count, device=x.device))

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Rows to fit and rows held out, for each fold. Runs at the same point stay together."""
        return make_folds(self.sites(), count, rng, self.x.device)

    def germ_choices(self) -> list[Inputs]:
        """The inputs as declared and, if a skewed unbounded law was left to us, with normal scores for those.

        Its own polynomials suit an output that is nearly linear in a load. Normal scores suit a logarithm, a
        root or a saturation. Only a fit can tell.
        """
        choices = [
            "hermite" if choice == "auto" and not law.is_discrete and not law.is_bounded else choice
            for law, choice in zip(self.inputs.marginals, self.inputs.family_choices, strict=True)
        ]
        other = self.inputs.with_families(choices)
        return [self.inputs] if other.germs == self.inputs.germs else [self.inputs, other]

    def relative_error(self, residuals: Tensor) -> Tensor:
        """Each output's weighted mean square of ``(n, m)`` residuals over its variance; 0 for a constant one."""
        error = relative_error(residuals.detach(), self.y.detach(), self.weights, self.outputs)
        return torch.where(self.constant_outputs, 0.0, error)


def relative_error(residuals: Tensor, y: Tensor, weights: Tensor, outputs: Outputs) -> Tensor:
    """Each output's weighted mean square of residuals over its variance, from ``(n, m)`` columns."""
    share = weights / weights.sum()
    scale = outputs.add((y - share @ y).abs().amax(dim=0))  # Squares of extreme units would overflow.
    scale = scale.repeat_interleave(2) if outputs.complex else scale
    return outputs.add(share @ (residuals / scale).square()) / outputs.add(share @ ((y - share @ y) / scale).square())


def is_constant(y: Tensor, rounding: float) -> Tensor:
    size = y.abs().amax(dim=0)
    return (size == 0) | ((y / size).std(dim=0, correction=0) <= rounding)
