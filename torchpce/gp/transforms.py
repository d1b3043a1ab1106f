"""Transforms of one output, whose parameters are learned and drawn with the other hyperparameters.

Each maps the output to a scale with mean 0 and variance 1 at the runs. Methods take ``(..., size)`` raw values, whose
leading axes line up with the last axes of the outputs.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.expansion.derivatives import Derivatives
from torchpce.polynomials import Hermite, gauss_rule

# Beyond the runs, a power's inverse would reach a pole or a bound. It goes on along its tangent from where the way
# that is left has shrunk by the exponential of this.
_POWER_REACH = 1.0
# It does the same beyond this many times the farthest run, so that all moments exist.
_MOST_GROWTH = 1000.0
# This far below the nearest run, on the log scale, the distance from the origin is as good as 0.
_MOST_LOG_DECAY = 30.0
# A power that gives the logarithm, up to rounding.
_LEAST_POWER = 1e-20
#: The Gauss rule that gives the moments of a transformed normal variable.
NODES, NODE_WEIGHTS = gauss_rule(Hermite(), 7)


class Normal(NamedTuple):
    """The prior of a raw value."""

    mean: float
    std: float


class Transform(ABC):
    """A family of rising maps, whose parameters a marginal likelihood learns.

    Args:
        y: ``(rows, 1)`` the output at the runs, and then any derivatives of it.
        derivatives: What those are.
    """

    name: str
    priors: tuple[Normal, ...]

    def __init__(self, y: Tensor, derivatives: Derivatives | None = None) -> None:
        self.y = y.detach()
        self.derivatives = derivatives
        self.values = self.y[: len(y) - len(derivatives or ()), 0]
        self.size = len(self.priors)
        self._means = torch.tensor([prior.mean for prior in self.priors], dtype=torch.float64, device="cpu")
        self._precisions = torch.tensor([prior.std**-2 for prior in self.priors], dtype=torch.float64, device="cpu")

    @abstractmethod
    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The transform before it is standardised, and the log of its slope. Only for values among the runs'."""

    @abstractmethod
    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        """The inverse of that, for any value."""

    @abstractmethod
    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of ``_unmap``, for any value, and its slope."""

    def on(self, y: Tensor, derivatives: Derivatives | None) -> "Transform":
        """The same family for other rows of the same output."""
        return type(self)(y, derivatives)

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        """The parameters at ``(size,)`` raw values, by name, in the units of ``shift + scale * y``."""
        return {}

    def forward(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The transformed values of any outputs, and the slopes there."""
        raw_parameters = raw_parameters.to(y)
        mean, std = self._standardisation(raw_parameters)
        raw, slopes = self._extended_map(raw_parameters, y)
        return (raw - mean) / std, slopes / std

    def inverse(self, raw_parameters: Tensor, z: Tensor) -> Tensor:
        """The outputs for transformed values."""
        raw_parameters = raw_parameters.to(z)
        mean, std = self._standardisation(raw_parameters)
        return self._unmap(raw_parameters, mean + std * z)

    def moments(self, raw_parameters: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the output, for ``(k, s)`` normal variables on the transformed scale."""
        weights = NODE_WEIGHTS.to(means)[:, None, None]
        values = self.inverse(raw_parameters, means + safe_sqrt(variances) * NODES.to(means)[:, None, None])
        mean = (weights * values).sum(dim=0)
        return mean, (weights * (values - mean).square()).sum(dim=0)

    def rows(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(rows, 1)`` values and derivatives, transformed, and the log of the Jacobian. It takes a batch too."""
        raw_parameters = raw_parameters.to(y)
        run_count = len(self.values)
        raw, log_slopes = self._map(raw_parameters, y[:run_count])
        at_runs = self._map(raw_parameters, self.values[:, None])[0] if y.requires_grad else raw
        std, mean = torch.std_mean(at_runs, dim=0)
        z = (raw - mean) / std
        log_slopes = log_slopes - std.log()
        if self.derivatives is not None:
            of_derivatives = log_slopes[self.derivatives.runs]
            z = torch.cat([z, y[run_count:] * of_derivatives.exp()])
            log_slopes = torch.cat([log_slopes, of_derivatives])
        return z, log_slopes.sum(dim=0).view(raw_parameters.shape[:-1])

    def start(self) -> Tensor:
        """Raw values to start from."""
        return self._means

    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        """The negative log prior density, and its gradient."""
        gradient = self._precisions * (raw_parameters - self._means)
        return float(gradient @ (raw_parameters - self._means)) / 2, gradient

    def precision(self, raw_parameters: Tensor) -> Tensor:
        """``(size, size)`` the curvature of the penalty."""
        return self._precisions.diag()

    def _standardisation(self, raw_parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of ``_map`` at the runs."""
        raw = self._map(raw_parameters[..., None, :], self.values)[0]
        return raw.mean(dim=-1), raw.std(dim=-1)


class _BoxCox(Transform):
    """``(w^λ - 1) / λ`` for the distance ``w`` from an origin, which lies below the runs or, by ``side``, above."""

    side = 1.0

    @abstractmethod
    def _distance(self, raw_parameters: Tensor, y: Tensor) -> Tensor:
        """``w``, in a unit of the runs' size."""

    @abstractmethod
    def _output(self, raw_parameters: Tensor, distance: Tensor) -> Tensor:
        """The inverse of that."""

    def _power(self, raw_parameters: Tensor) -> Tensor:
        return raw_parameters[..., 0]

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        return {"power": float(raw_parameters[0])} if self.size else {}

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        power = self._power(raw_parameters)
        log = self._distance(raw_parameters, y).log()
        return self.side * _box_cox(log, power), (power - 1) * log - self._log_unit(raw_parameters)

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        power = self._power(raw_parameters)
        low, high = self._joints(raw_parameters)
        raw = self.side * raw
        within = raw.clamp(_box_cox(low, power), _box_cox(high, power))
        distance = _inverse_box_cox(within, power).exp()
        slopes = distance / (1 + power * within).clamp_min(1e-15)
        return self._output(raw_parameters, torch.addcmul(distance, raw - within, slopes))

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        power = self._power(raw_parameters)
        low, high = self._joints(raw_parameters)
        distance = self._distance(raw_parameters, y)
        within = distance.clamp(low.exp(), high.exp())
        slopes = within ** (power - 1)
        raw = _box_cox(within.log(), power) + (distance - within) * slopes
        return self.side * raw, slopes / self._log_unit(raw_parameters).exp()

    def _joints(self, raw_parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The log distances beyond which the transform is linear."""
        power = self._power(raw_parameters)
        logs = self._distance(raw_parameters[..., None, :], self.values).log()
        below = _POWER_REACH / power.clamp_min(_POWER_REACH / _MOST_LOG_DECAY)
        above = _POWER_REACH / (-power).clamp_min(_POWER_REACH / self._most_log_growth(logs))
        return logs.amin(dim=-1) - below, logs.amax(dim=-1) + above

    def _most_log_growth(self, logs: Tensor) -> Tensor:
        """How far the log distance may pass that of the farthest run, given those of all runs."""
        return logs.new_tensor(math.log(_MOST_GROWTH))

    def _log_unit(self, raw_parameters: Tensor) -> Tensor:
        """The log of the unit of ``w``."""
        one = torch.ones_like(self._power(raw_parameters))
        return (self._output(raw_parameters, one) - self._output(raw_parameters, 0 * one)).abs().log()


class Power(_BoxCox):
    """A learned power of an output that has one sign. ``origin`` is where the physical output is 0."""

    name = "power"
    priors: tuple[Normal, ...] = (Normal(0.0, 1.0),)

    def __init__(self, y: Tensor, derivatives: Derivatives | None = None, origin: float = 0.0) -> None:
        super().__init__(y, derivatives)
        self.origin = origin
        offsets = self.values - origin
        self.side = math.copysign(1, float(offsets[0]))
        self._unit = self.side * offsets.abs().log().mean().exp()

    def on(self, y: Tensor, derivatives: Derivatives | None) -> Transform:
        return type(self)(y, derivatives, self.origin)

    def _distance(self, raw_parameters: Tensor, y: Tensor) -> Tensor:
        return (y - self.origin) / self._unit

    def _output(self, raw_parameters: Tensor, distance: Tensor) -> Tensor:
        return self.origin + self._unit * distance

    def _most_log_growth(self, logs: Tensor) -> Tensor:
        """An output that spans many decades may pass its largest run by as many again."""
        return super()._most_log_growth(logs).maximum(logs.max() - logs.min())


class Log(Power):
    """The logarithm of an output that has one sign."""

    name = "log"
    priors = ()

    def _power(self, raw_parameters: Tensor) -> Tensor:
        return raw_parameters.new_zeros(raw_parameters.shape[:-1])


class ShiftedPower(_BoxCox):
    """A learned power of the distance from a learned origin below the runs, for a long upper tail.

    The second raw value is the log of the gap to the nearest run, over the runs' range.
    """

    name = "shifted power"
    priors = (Normal(0.0, 0.5), Normal(math.log(0.15), 2.0))

    def __init__(self, y: Tensor, derivatives: Derivatives | None = None) -> None:
        super().__init__(y, derivatives)
        self._edge = self.values.min() if self.side > 0 else self.values.max()
        self._range = self.side * (self.values.max() - self.values.min())

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        origin = self._output(raw_parameters.to(self.y), self.y.new_zeros(()))
        return {"power": float(raw_parameters[0]), "origin": shift + scale * float(origin)}

    def _distance(self, raw_parameters: Tensor, y: Tensor) -> Tensor:
        gap = raw_parameters[..., 1].exp()
        return ((y - self._edge) / self._range + gap) / (0.5 + gap)

    def _output(self, raw_parameters: Tensor, distance: Tensor) -> Tensor:
        gap = raw_parameters[..., 1].exp()
        return self._edge + self._range * (distance * (0.5 + gap) - gap)


class MirroredPower(ShiftedPower):
    """The same with the origin above the runs, for a long lower tail."""

    name = "mirrored power"
    side = -1.0


class Arcsinh(Transform):
    """``asinh((y - centre) / width)``, for two long tails. The raw values are the centre and the log width."""

    name = "arcsinh"
    priors = (Normal(0.0, 1.0), Normal(0.0, 1.5))

    def __init__(self, y: Tensor, derivatives: Derivatives | None = None) -> None:
        super().__init__(y, derivatives)
        self._median = self.values.quantile(0.5)
        self._unit = (self.values - self._median).abs().mean()

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        unit = scale * float(self._unit)
        median = shift + scale * float(self._median)
        return {"centre": median + unit * float(raw_parameters[0]), "width": unit * math.exp(float(raw_parameters[1]))}

    def _scores(self, raw_parameters: Tensor, y: Tensor) -> Tensor:
        return ((y - self._median) / self._unit - raw_parameters[..., 0]) / raw_parameters[..., 1].exp()

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        scores = self._scores(raw_parameters, y)
        return scores.asinh(), -scores.square().log1p() / 2 - raw_parameters[..., 1] - self._unit.log()

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        limit = self._limit(raw_parameters)
        within = raw.clamp(-limit, limit)
        scores = within.sinh() + (raw - within) * limit.cosh()
        return self._median + self._unit * (raw_parameters[..., 0] + raw_parameters[..., 1].exp() * scores)

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        limit = self._limit(raw_parameters)
        scores = self._scores(raw_parameters, y)
        within = scores.clamp(-limit.sinh(), limit.sinh())
        slopes = (1 + within.square()).rsqrt()
        return within.asinh() + (scores - within) * slopes, slopes / (self._unit * raw_parameters[..., 1].exp())

    def _limit(self, raw_parameters: Tensor) -> Tensor:
        """The transformed value from which the inverse is linear."""
        farthest = self._scores(raw_parameters[..., None, :], self.values).abs().amax(dim=-1)
        return (_MOST_GROWTH * farthest).asinh()


def _box_cox(log: Tensor, power: Tensor) -> Tensor:
    """``(exp(power log) - 1) / power``, which is the logarithm itself at a power of 0."""
    power = _off_zero(power)
    return (power * log).expm1() / power


def _inverse_box_cox(raw: Tensor, power: Tensor) -> Tensor:
    power = _off_zero(power)
    return (power * raw).clamp_min(1e-15 - 1).log1p() / power


def _off_zero(power: Tensor) -> Tensor:
    return torch.where(power.abs() < _LEAST_POWER, _LEAST_POWER, power)


class Linear(Transform):
    """Only the centring and scaling that every transform does."""

    name = "none"
    priors = ()

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y)

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        return raw

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.ones_like(y)


class Held(Transform):
    """One transform of a ``family``: that at the ``(size,)`` values ``raw_parameters``, which are on the host."""

    priors = ()

    def __init__(self, family: Transform, raw_parameters: Tensor) -> None:
        super().__init__(family.y, family.derivatives)
        self.name = family.name
        self.family = family
        self.raw_parameters = raw_parameters

    def on(self, y: Tensor, derivatives: Derivatives | None) -> "Held":
        return Held(self.family.on(y, derivatives), self.raw_parameters)

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        return self.family.described(self.raw_parameters, shift, scale)

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._map(self.raw_parameters.to(y), y)

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        return self.family._unmap(self.raw_parameters.to(raw), raw)

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._extended_map(self.raw_parameters.to(y), y)
