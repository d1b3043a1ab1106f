"""A fit as a list of parts, each of which models some of the outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.linalg import eye_like
from torchpce.core.progress import progress
from torchpce.expansion import Basis, Posterior
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import Mixture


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

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each independent process: its covariance at ``(k, d)`` points, summed over outputs, and its noise."""


@runtime_checkable
class NonNormalModel(Protocol):
    """What a ``Model`` of one column adds if a new run is not normal, or its noise varies.

    Both are in the standardised units of its ``Part``.
    """

    def noise_at(self, x: Tensor) -> Tensor:
        """``(k, 1)`` noise variance of a new run at ``(k, d)`` points."""

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """``(k, levels, 1)`` quantiles of a new run at ``(k, d)`` points, for a vector of probabilities."""


@dataclass(frozen=True)
class Part:
    """The outputs ``columns`` are ``shift + scale * model``. All three tensors are ``(m,)``."""

    model: Model
    columns: Tensor
    shift: Tensor
    scale: Tensor


@dataclass(frozen=True)
class ConstantModel:
    """Outputs that never vary: ``y`` is ``(n, m)``, and 0 up to rounding."""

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
        mean = zeros + self.y.mean(dim=0)
        if not variance:
            return mean, None
        return mean, zeros

    def covariance(self, x: Tensor) -> Tensor:
        return self.y.new_zeros(len(x), len(x), self.y.shape[1])

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return []

    def posterior(self) -> Posterior:
        constant_term = Basis(self.inputs, 0).to(self.y.device)
        return Posterior(constant_term, self.y.mean(dim=0, keepdim=True))


class Fit:
    """The parts of a fit, put together in the order and units of the outputs.

    Args:
        runs: The runs, whose constant outputs get a part here.
        parts: The parts for the other outputs.

    Attributes:
        order: ``(m,)`` where each column is, when the parts' columns stand side by side.
    """

    def __init__(self, runs: Runs, parts: Sequence[Part]) -> None:
        self.runs = runs
        self.parts = list(parts)
        constant_columns = runs.constant.nonzero()[:, 0]
        if len(constant_columns):
            self.parts.append(_constant_part(runs, constant_columns))
        self.order = torch.cat([part.columns for part in self.parts]).argsort()

    def by_column(self) -> list[Part]:
        """The part that each column belongs to."""
        side_by_side = []
        for part in self.parts:
            side_by_side += [part] * len(part.columns)
        return [side_by_side[place] for place in self.order.tolist()]

    def gather(self, function: Callable[[Part], Tensor]) -> Tensor:
        """The ``(..., outputs)`` results of each part, side by side."""
        return self.join([function(part) for part in self.parts])

    def loo_residuals(self) -> Tensor:
        """``(n, m)`` the residuals of runs left out, in physical units."""
        return self.gather(lambda part: part.scale * part.model.loo_residuals)

    def selection_errors(self) -> Tensor:
        """Each output's relative leave-one-out error or, if larger, that of the folds which chose a sparse model."""

        def residuals(part: Part) -> Tensor:
            own = part.model.loo_residuals
            if isinstance(part.model, LinearModel) and part.model.error > own.square().mean():
                own = part.model.error.sqrt().expand_as(own)
            return part.scale * own

        return self.runs.relative_error(self.gather(residuals))

    def predict(self, x: Tensor, variance: bool = False, noise: bool = False) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` mean and, on request, its standard deviation, with or without a new run's noise."""
        means = []
        stds = []
        for part in self.parts:
            mean, part_variance = _predict_run(part.model, x) if variance and noise else part.model.predict(x, variance)
            means.append(part.shift + part.scale * mean)
            if part_variance is not None:
                stds.append(part.scale * safe_sqrt(part_variance))
        if not variance:
            return self.join(means), None
        return self.join(means), self.join(stds)

    def covariance(self, x: Tensor, noise: bool) -> Tensor:
        """``(k, k, m)`` each output's covariance between points, with or without each new run's noise."""
        if noise:
            return self.predict_jointly(x)[1]
        return self.gather(lambda part: part.scale**2 * part.model.covariance(x))

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``(k, m)`` means of new runs, and each output's ``(k, k, m)`` covariance between them."""
        same_run = eye_like(len(x), x)[..., None]
        means = []
        covariances = []
        for part in self.parts:
            mean, covariance, noise = _predict_jointly(part.model, x)
            means.append(part.shift + part.scale * mean)
            covariances.append(part.scale**2 * (covariance + same_run * noise))
        return self.join(means), self.join(covariances)

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """``(k, levels, m)`` quantiles of a new run, for a vector of probabilities."""
        return self.gather(lambda part: part.shift + part.scale * _quantiles(part.model, x, levels))

    def posteriors(self) -> list[Posterior]:
        """Each part's posterior in physical units."""
        return [part.model.posterior().rescaled(part.shift, part.scale) for part in progress(self.parts, "Statistics")]

    def join(self, blocks: list[Tensor]) -> Tensor:
        """One block of ``(..., outputs)`` values for each part, side by side in the order of the outputs."""
        if len(blocks) == 1:
            return blocks[0]
        return torch.cat(blocks, dim=-1)[..., self.order]


def _predict_run(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """``(k, m)`` the mean and the variance of a new run."""
    if isinstance(model, Mixture):  # Its noise would cost a second prediction.
        mean, variance, noise = model.predict_with_noise(x)
        return mean, variance + noise
    mean, own_variance = model.predict(x, True)
    assert own_variance is not None
    return mean, own_variance + _noise_at(model, x)


def _predict_jointly(model: Model, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``(k, m)`` mean, its ``(k, k, m)`` covariance, and the noise variance of a new run."""
    if isinstance(model, Mixture):  # Each of the three would cost a whole prediction.
        return model.predict_jointly(x)
    return model.predict(x, False)[0], model.covariance(x), _noise_at(model, x)


def _noise_at(model: Model, x: Tensor) -> Tensor:
    """``(k, m)`` or ``(m,)`` noise variance of a new run at ``(k, d)`` points."""
    return model.noise_at(x) if isinstance(model, NonNormalModel) else model.noise


def _quantiles(model: Model, x: Tensor, levels: Tensor) -> Tensor:
    """``(k, levels, m)`` a model's own quantiles, or else those of a normal distribution."""
    if isinstance(model, NonNormalModel):
        return model.quantiles(x, levels)
    mean, variance = _predict_run(model, x)
    std = safe_sqrt(variance)
    scores = torch.special.ndtri(levels)
    return mean[:, None] + scores[:, None] * std[:, None]


def _constant_part(runs: Runs, columns: Tensor) -> Part:
    y = runs.y[:, columns]
    level = y.detach().median(dim=0).values
    return Part(ConstantModel(runs.inputs, y - level), columns, level, torch.ones_like(level))
