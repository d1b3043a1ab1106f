"""Wrappers that put a model through a rising map: ``Transformed`` undoes a transform, and ``Bounded`` cuts off."""

import functools
import math
from abc import abstractmethod
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, safe_sqrt, to_numpy
from torchpce.core.graph import Value, join, tabulated
from torchpce.expansion.model import Model, Paths, Reader, Record, attributes
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import CrossCovariance
from torchpce.gp.records import read_transform, transform_record
from torchpce.gp.transforms import NODE_WEIGHTS, NODES, Linear, Transform

# A bound that is this many standard deviations away is as good as infinitely far.
_FAR = 8.0
# An export has a transform's inverse as cubics between these values of the standardised, transformed output.
_KNOTS = np.sinh(np.linspace(-4.8, 4.8, 769))


class Mapped(Model):
    """A model through a rising map of each output. The inner ``model`` is taken as normal for the moments."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.inputs = model.inputs
        self.x = model.x
        self.width = model.width
        self.work = model.work + 200 * model.width
        self.sensitivity = model.sensitivity

    @abstractmethod
    def forward(self, z: Tensor) -> Tensor:
        """Return the outputs for ``(..., m)`` values of the inner model."""

    @abstractmethod
    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of the outputs, for ``(k, m)`` normal values of the inner model."""

    def backward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner model's values for ``(..., m)`` outputs, and the slopes of that map."""
        return y, torch.ones_like(y)

    def predict(self, x: Tensor) -> Prediction:
        return _MappedPrediction(self, self.model.predict(x))

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return self.model.covariance_with(others)

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        return partial(self._paths, self.model.paths(count, rng, cautious))

    def _paths(self, inner: Paths, x: Tensor, prediction: Prediction | None = None) -> Tensor:
        """Return the inner paths, mapped. Through a curved map noise moves the mean of a run, and the paths too."""
        mapped = cast(_MappedPrediction, prediction or self.predict(x))
        return self.forward(inner(x, mapped.inner)) + (mapped.mean - mapped.noise_free[0])

    def leading(self) -> Model:
        return self.model.leading()

    def described_transform(self, shift: float, scale: float) -> tuple[str, dict[str, float], float] | None:
        return self.model.described_transform(shift, scale)

    def formula(self, x: Value) -> Formula:
        inner = self.model.formula(x)
        mean, run_variance = self._moment_formulas(inner.mean, inner.run_variance)
        return Formula(mean, self._moment_formulas(inner.mean, inner.variance)[1], run_variance)

    @abstractmethod
    def _moment_formulas(self, means: Value, variances: Value) -> tuple[Value, Value]:
        """Return ``moments`` as steps of an export."""


class _MappedPrediction(Prediction):
    def __init__(self, model: Mapped, inner: Prediction) -> None:
        self._model = model
        self.inner = inner
        self.mean, self.run_variance = model.moments(inner.mean, inner.run_variance)

    @functools.cached_property
    def noise_free(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the output without its noise."""
        return self._model.moments(self.inner.mean, self.inner.variance)

    @functools.cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        return self.noise_free[1]

    @property
    def normal(self) -> Prediction:
        return self.inner.normal

    def to_normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z, slopes = self._model.backward(y)
        scores, inner_slopes = self.inner.to_normal(z)
        return scores, slopes * inner_slopes

    def from_normal(self, z: Tensor) -> Tensor:
        return self._model.forward(self.inner.from_normal(z))


class Transformed(Mapped):
    """The output of a ``model`` that was fitted to its ``transform``, with ``(m, size)`` raw ``parameters``."""

    kind = "transformed"

    def __init__(self, model: Model, transform: Transform, parameters: Tensor) -> None:
        super().__init__(model)
        self.transform = transform
        self.parameters = parameters

    def forward(self, z: Tensor) -> Tensor:
        return self.transform.inverse(self.parameters, z)

    def backward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.transform.forward(self.parameters, y)

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        return self.transform.moments(self.parameters, means, variances)

    def of_outputs(self, columns: Tensor) -> "Transformed":
        return Transformed(self.model.of_outputs(columns), self.transform, self.parameters[columns.cpu()])

    def described_transform(self, shift: float, scale: float) -> tuple[str, dict[str, float], float] | None:
        if self.transform.name == Linear.name:
            return None
        # A process has its best values first, and the states of a series lie evenly about them.
        best = self.parameters.mean(dim=0) if self.model.is_polynomial else self.parameters[0]
        return self.transform.name, self.transform.described(best, shift, scale), 1.0

    def record(self) -> Record:
        transform = {"transform": transform_record(self.transform), "values": self.transform.values}
        return attributes(self, "kind", "parameters") | transform | {"model": self.model.record()}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        transform = read_transform(record["transform"], record["values"][:, None], None)
        return cls(reader.model(record["model"]), transform, record["parameters"].cpu())

    def _moment_formulas(self, means: Value, variances: Value) -> tuple[Value, Value]:
        def inverse(z: FloatArray) -> FloatArray:
            return to_numpy(self.forward(torch.from_numpy(z).to(self.x)))

        stds = variances.elementwise("sqrt")
        values = [tabulated(means + stds * node, inverse, _KNOTS) for node in NODES.tolist()]
        to_mean = np.kron(NODE_WEIGHTS.numpy()[:, None], np.eye(self.width))
        mean = join(values) @ to_mean
        offsets = join([value - mean for value in values])
        return mean, (offsets * offsets) @ to_mean


class Bounded(Mapped):
    """A ``model`` that is cut off at ``bounds``, a floor and a ceiling.

    ``passes_bounds`` says whether it was fitted to go on past them. Any other model scatters about a bound, so that
    cutting its paths off there would bias the statistics of every one of them.
    """

    kind = "bounded"

    def __init__(self, model: Model, bounds: tuple[float, float], passes_bounds: bool = False) -> None:
        super().__init__(model)
        self.bounds = bounds
        self.passes_bounds = passes_bounds

    def forward(self, z: Tensor) -> Tensor:
        return z.clamp(*self.bounds)

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        return censored_moments(means, variances, *self.bounds)

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        if cautious:
            return partial(self._cautious_paths, self.model.paths(count, rng, cautious))
        return super().paths(count, rng)

    def _cautious_paths(self, inner: Paths, x: Tensor, prediction: Prediction | None = None) -> Tensor:
        values = inner(x, prediction and cast(_MappedPrediction, prediction).inner)
        return self.forward(values) if self.passes_bounds else values

    def of_outputs(self, columns: Tensor) -> "Bounded":
        return Bounded(self.model.of_outputs(columns), self.bounds, self.passes_bounds)

    def record(self) -> Record:
        return attributes(self, "kind", "bounds", "passes_bounds") | {"model": self.model.record()}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        return cls(reader.model(record["model"]), record["bounds"], record["passes_bounds"])

    def _moment_formulas(self, means: Value, variances: Value) -> tuple[Value, Value]:
        stds = variances.elementwise("sqrt").elementwise("maximum", 1e-100)
        knots = np.linspace(-_FAR, _FAR, 257)
        first, second, mean = means * 0, means * 0 - 1, means.clip(*np.clip(self.bounds, -1e300, 1e300))
        for side, bound in zip((1, -1), np.clip(self.bounds, -1e100, 1e100), strict=True):
            scores = ((means - bound) * -side / stds).clip(-_FAR, _FAR)
            own = tabulated(scores, partial(_moment_of_maximum, 1), knots)
            first = first + own * side
            second = second + tabulated(scores, partial(_moment_of_maximum, 2), knots)
            mean = mean + stds * (own - scores.elementwise("maximum", 0)) * side
        return mean, variances * (second - first * first).elementwise("maximum", 0)


def _moment_of_maximum(order: int, floors: FloatArray) -> FloatArray:
    """Return the first or the second moment of the greater of a standard normal variable and each floor."""
    given = torch.from_numpy(floors)
    excess, variance = censored_moments(-given, torch.ones_like(given), 0.0, math.inf)
    return to_numpy(given + excess if order == 1 else variance + (given + excess).square())


def censored_moments(means: Tensor, variances: Tensor, floor: float, ceiling: float) -> tuple[Tensor, Tensor]:
    """The mean and the variance of normal variables that are cut off at the bounds."""
    stds = safe_sqrt(variances).clamp_min(1e-100)
    nearest = means.clamp(floor, ceiling)
    low = (((floor - means) if math.isfinite(floor) else -_FAR * stds) / stds).clamp(-_FAR, _FAR)
    high = (((ceiling - means) if math.isfinite(ceiling) else _FAR * stds) / stds).clamp(-_FAR, _FAR)
    centre = torch.zeros_like(low).clamp(low, high)
    below = torch.special.ndtr(low)
    above = torch.special.ndtr(-high)
    low_density, high_density = (-torch.stack([low, high]).square() / 2).exp() / math.sqrt(2 * math.pi)
    first = low * below + high * above + low_density - high_density
    inner_square = 1 - below - above + low * low_density - high * high_density
    second = low.square() * below + high.square() * above + inner_square
    return nearest + stds * (first - centre), variances * (second - first.square()).clamp_min(0)
