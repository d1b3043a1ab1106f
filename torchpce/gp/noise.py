"""``Noise``: the nugget of each run, as a function of its own part of the raw vector."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.expansion.model import Record
from torchpce.gp.kernels.pooled_prior import PooledPrior, Sparse

# The normal prior of a log nugget, which is relative to the kernel's level.
_CENTRE = -12.0
_STD = 12.0
# The prior of each slope of the log nugget.
_SLOPES = Sparse(0.25)


@dataclass(frozen=True)
class NoiseFeatures:
    """Functions of the inputs in which the log noise variance is linear: a slope and a bowl in each input.

    They level off beyond the runs, so the noise stays bounded.

    Attributes:
        centre, spread: ``(d,)`` the mean and the standard deviation of the runs.
    """

    centre: Tensor
    spread: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "NoiseFeatures":
        """For ``(n, d)`` runs. An input that they hold fixed has an infinite spread, and so no effect."""
        width = x.amax(dim=0) - x.amin(dim=0)  # Squares of extreme units would overflow.
        return cls(x.mean(dim=0), torch.where(width > 0, width * (x / width).std(dim=0), torch.inf))

    def __call__(self, x: Tensor) -> Tensor:
        """``(k, 2 d)`` values at ``(k, d)`` points."""
        squashed = torch.erf((x - self.centre) / self.spread / 2)
        return torch.cat([2 * squashed, 4 * squashed.square() - 1], dim=1)


class NoiseProfile(NamedTuple):
    """How a noise variance varies: it is ``exp(features(x) @ slopes + offset)`` times its mean at the runs."""

    features: NoiseFeatures
    slopes: Tensor
    offset: Tensor

    @classmethod
    def of(cls, features: NoiseFeatures, slopes: Tensor, x: Tensor) -> "NoiseProfile":
        """Return the profile with these slopes, for ``(n, d)`` runs."""
        return cls(features, slopes, -(features(x) @ slopes).exp().mean().log())

    def at(self, x: Tensor) -> Tensor:
        """Return the ``(k,)`` factor at ``(k, d)`` points."""
        return (self.features(x) @ self.slopes + self.offset).exp()

    def record(self) -> Record:
        """Return the profile as tensors."""
        return self._asdict() | {"features": vars(self.features)}

    @classmethod
    def from_record(cls, record: Record | None) -> "NoiseProfile | None":
        """Return the profile of a record, if there is one."""
        return None if record is None else cls(NoiseFeatures(**record["features"]), record["slopes"], record["offset"])


@dataclass(frozen=True)
class NoiseLevels:
    """Noise variances relative to the total variance.

    Attributes:
        nuggets: On the host: that of a value of weight 1 where all features are 0, then that of a derivative if any.
        slopes: ``(features,)`` of the log nugget.
        by_kind: ``(kinds, rows)`` each nugget's part in the variance of each row.
    """

    nuggets: Tensor
    slopes: Tensor
    by_kind: Tensor

    @property
    def rows(self) -> Tensor:
        """``(rows,)`` the variance of each."""
        return self.by_kind.sum(dim=0)


class Noise:
    """The raw values are the log nuggets, unless they are given, and then the slopes.

    Derivatives have a nugget of their own, since an adjoint solver is often less exact than the values, or more.

    Args:
        weights: ``(rows,)`` inverse noise variances, up to a factor.
        run_count: The number of rows that are values. Any others are derivatives.
        given: The nugget over the kernel's level, if it is not learned.
        is_scale: Whether the noise variance is known, so that the first nugget stands for the total variance.
        features: ``(rows, count)`` functions of the inputs in which the log nugget is linear.
    """

    def __init__(
        self, weights: Tensor, run_count: int, given: float | None, is_scale: bool, features: Tensor | None = None
    ) -> None:
        is_value = torch.arange(len(weights), device=weights.device) < run_count
        kinds = is_value[None] if run_count == len(weights) else torch.stack([is_value, ~is_value])
        self._kinds = kinds / weights
        self._least = 1 / float(weights.max())
        self._given = given
        self._features = weights.new_zeros(len(weights), 0) if features is None else features
        self._nugget_count = len(kinds) if given is None else 0
        precisions = [0.0 if is_scale else _STD**-2, _STD**-2]
        self._precisions = torch.tensor(precisions[: self._nugget_count], dtype=torch.float64, device="cpu")
        self._slope_count = self._features.shape[1]
        self._slope_prior = None
        if self._slope_count:
            self._slope_prior = PooledPrior({"slope": _SLOPES}, torch.ones(self._slope_count, device="cpu"))
        self.size = self._nugget_count + self._slope_count

    def start(self, log_nugget: float, log_derivative_nugget: float) -> Tensor:
        """Raw values for noise that is the same everywhere."""
        logs = [log_nugget, log_derivative_nugget][: self._nugget_count]
        return torch.tensor(logs + [0.0] * self._slope_count, dtype=torch.float64, device="cpu")

    def smallest(self, raw_parameters: Tensor) -> float:
        """About the least noise variance of a row, over the kernel's level."""
        slopes = float(raw_parameters[self._nugget_count :].abs().sum())
        return float(self._shares(raw_parameters).min()) * self._least * math.exp(-slopes)

    def at(self, raw_parameters: Tensor, level: float) -> NoiseLevels:
        """The variances, beside a kernel of this level."""
        nuggets = self._shares(raw_parameters) * level
        slopes = raw_parameters[self._nugget_count :].to(self._kinds)
        by_kind = nuggets.to(self._kinds)[:, None] * self._kinds
        if self._slope_count:
            by_kind = by_kind * (self._features @ slopes).exp()
        return NoiseLevels(nuggets, slopes, by_kind)

    def tangents(self, levels: NoiseLevels) -> Tensor:
        """``(size, rows)`` derivatives of the rows' variances in the raw values."""
        return torch.cat([levels.by_kind[: self._nugget_count], self._features.T * levels.rows])

    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        """The negative log prior density, up to a constant, and its gradient."""
        offsets = raw_parameters[: self._nugget_count] - _CENTRE
        gradient = self._precisions * offsets
        penalty = float(gradient @ offsets) / 2
        if self._slope_prior is None:
            return penalty, gradient
        slope_penalty, slope_gradient = self._slope_prior.penalty(raw_parameters[self._nugget_count :])
        return penalty + slope_penalty, torch.cat([gradient, slope_gradient])

    def precision(self, raw_parameters: Tensor) -> Tensor:
        """``(size, size)`` about the curvature of the penalty."""
        if self._slope_prior is None:
            return self._precisions.diag()
        of_slopes = self._slope_prior.precision(raw_parameters[self._nugget_count :])
        return torch.block_diag(self._precisions.diag(), of_slopes)

    def _shares(self, raw_parameters: Tensor) -> Tensor:
        if self._given is None:
            return raw_parameters[: self._nugget_count].exp()
        return raw_parameters.new_full((len(self._kinds),), self._given)
