"""A fit as a list of parts, each of which models some of the outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs


class Model(Protocol):
    """What a method returns for ``m`` standardised outputs."""

    @property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out."""

    @property
    def noise(self) -> Tensor:
        """``(m,)`` variance of a new run about the model."""

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` mean at ``(k, d)`` points and, on request, its variance."""

    def covariance(self, x: Tensor) -> Tensor:
        """``(k, k, m)`` each output's covariance between ``(k, d)`` points, whose diagonal is that variance."""

    def posterior(self) -> Posterior:
        """The coefficients."""

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each independent process: its covariance at ``(k, d)`` points, summed over outputs, and its noise."""


@dataclass(frozen=True)
class Part:
    """The outputs ``columns`` are ``shift + scale * model``."""

    model: Model
    columns: Tensor
    shift: Tensor
    scale: Tensor


@dataclass(frozen=True)
class ConstantModel:
    """Outputs that never vary."""

    inputs: Inputs
    y: Tensor

    @property
    def loo_residuals(self) -> Tensor:
        return torch.zeros_like(self.y)

    @property
    def noise(self) -> Tensor:
        return self.y.new_zeros(self.y.shape[1])

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        zeros = 0 * x[:, :1] + self.noise  # Keeps the result in the points' autograd graph.
        return zeros + self.y.mean(dim=0), zeros if variance else None

    def covariance(self, x: Tensor) -> Tensor:
        return self.y.new_zeros(len(x), len(x), self.y.shape[1])

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return []

    def posterior(self) -> Posterior:
        return Posterior(Basis(self.inputs, 0).to(self.y.device), self.y.mean(dim=0, keepdim=True))


class Fit:
    """The parts of a fit, put together in the order and units of the outputs.

    Args:
        runs: The runs, whose constant outputs get a part here.
        parts: The parts for the other outputs.
    """

    def __init__(self, runs: Runs, parts: Sequence[Part]) -> None:
        self.runs, self.parts = runs, list(parts)
        if len(columns := runs.constant.nonzero()[:, 0]):
            level = runs.y[:, columns].detach().median(dim=0).values
            model = ConstantModel(runs.inputs, runs.y[:, columns] - level)
            self.parts.append(Part(model, columns, level, torch.ones_like(level)))
        self.order = torch.cat([part.columns for part in self.parts]).argsort()

    def by_column(self) -> list[Part]:
        """The part that each column belongs to."""
        parts = [part for part in self.parts for _ in range(len(part.columns))]
        return [parts[j] for j in self.order.tolist()]

    def gather(self, function: Callable[[Part], Tensor]) -> Tensor:
        """The ``(..., outputs)`` results of each part, side by side."""
        return self.join([function(part) for part in self.parts])

    def predict(self, x: Tensor, variance: bool = False, noise: bool = False) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` mean and, on request, its standard deviation, with or without a new run's noise."""
        means, deviations = [], []
        for part in self.parts:
            mean, spread = part.model.predict(x, variance)
            means.append(part.shift + part.scale * mean)
            if spread is not None:
                deviations.append(part.scale * safe_sqrt(spread + part.model.noise if noise else spread))
        return self.join(means), self.join(deviations) if variance else None

    def covariance(self, x: Tensor, noise: bool) -> Tensor:
        """``(k, k, m)`` each output's covariance between points, with or without each new run's noise."""
        own = torch.eye(len(x)).to(x)[..., None] * noise
        return self.gather(lambda part: part.scale**2 * (part.model.covariance(x) + own * part.model.noise))

    def posteriors(self) -> list[Posterior]:
        """Each part's posterior in physical units."""
        return [part.model.posterior().rescaled(part.shift, part.scale) for part in self.parts]

    def join(self, blocks: list[Tensor]) -> Tensor:
        """One block of ``(..., outputs)`` values for each part, side by side in the order of the outputs."""
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=-1)[..., self.order]


def standardised(runs: Runs, columns: Tensor, centre: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """Some outputs with unit size, and the ``shift`` and ``scale`` that restore them."""
    y = runs.y[:, columns]
    shift = y.detach().mean(dim=0) * centre
    reach = (y.detach() - shift).abs().amax(dim=0)
    scale = reach * ((y.detach() - shift) / reach).square().mean(dim=0).sqrt()
    return (y - shift) / scale, shift, scale


def observations(runs: Runs, columns: Tensor, y: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Derivatives | None]:
    """Standardised outputs with any derivatives as further rows, all rows' weights, and what the further rows are."""
    if runs.gradients is not None:
        # A derivative counts only where every output has it, so that all outputs have the same rows.
        derivatives, values, weights = Derivatives.of(runs.inputs, runs.x, runs.gradients)
        if len(derivatives):
            weights = torch.cat([runs.weights, runs.weights[derivatives.runs] * weights])
            return torch.cat([y, values[:, columns] / scale]), weights, derivatives
    return y, runs.weights, None
