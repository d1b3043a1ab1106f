"""``Model``: a distribution over functions. It is the one interface between fitting and asking."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.graph import Value
from torchpce.core.linalg import eye_like
from torchpce.core.memory import row_blocks
from torchpce.core.modes import cached_property
from torchpce.expansion.basis import Basis
from torchpce.expansion.posterior import Posterior, SharedCovariance
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import CrossCovariance, Features, UnitField, correlation_of
from torchpce.inputs import Inputs
from torchpce.inputs.widened import widened_sample

#: Tensors and plain values, as a model file holds them.
Record = dict[str, Any]
#: The reader of each kind of record. A ``Model`` with a ``kind`` enters its own.
READERS: dict[str, Callable[[Record, "Reader"], "Model"]] = {}
#: The floor and the ceiling of an output that has neither.
UNBOUNDED = (-math.inf, math.inf)

_TYPICAL_POINTS = 512


class Paths(Protocol):
    """Draws of a model's function. Each gives the same value at a point whenever it is asked, and has gradients."""

    def __call__(self, x: Tensor, prediction: Prediction | None = None) -> Tensor:
        """Return ``(count, k, m)`` values at ``(k, d)`` points. The model's prediction there saves work."""


class Score(NamedTuple):
    """How a candidate model did: its mean squared error on runs left out, the folds behind that, and its weight."""

    name: str
    error: float
    folds: int
    weight: float


class Model(ABC):
    """A distribution over functions from ``d`` physical inputs to ``width`` standardised outputs.

    A new kind defines ``predict`` and either ``covariance_with`` or ``features``. It then has paths, every statistic
    and an export, and may replace any other method by a quicker or an exact one. To be saved it needs a ``kind``,
    ``record`` and ``from_record``.

    Attributes:
        inputs: The inputs, with the polynomials that it was fitted on.
        x: ``(n, d)`` the runs.
        seed: Seeds the draws behind its statistics.
        is_polynomial: Whether its mean is a finite expansion, that of ``coefficients``.
        is_certain: Whether all its paths are its mean.
        has_intervals: Whether its statistics get intervals.
        doubts_scale: Whether its cautious paths each have a random scale.
        may_be_too_rough: Whether to doubt the variance that its paths' own roughness adds to that of its mean.
        bounds: A floor and a ceiling at which it is cut off.
        scores: How each candidate for it did, if it was blended from several.
        sensitivity: How much it moves with the model of a cheaper simulator that it builds on.
    """

    kind: ClassVar[str]
    inputs: Inputs
    x: Tensor
    width = 1
    seed = 0
    is_polynomial = False
    is_certain = False
    has_intervals = True
    doubts_scale = True
    may_be_too_rough = False
    bounds = UNBOUNDED
    scores: Sequence[Score] = ()
    sensitivity = 0.0

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            READERS[cls.kind] = cls.from_record

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` the residuals of runs left out. A member of a mixture needs none."""
        raise NotImplementedError

    @cached_property
    def noise(self) -> Tensor:
        """``(m,)`` the noise variance of a run of weight 1, on average over the runs."""
        with torch.no_grad():
            predictions = map(self.predict, row_blocks(self.x, 2048))
            return torch.cat([each.run_variance - each.variance for each in predictions]).mean(dim=0)

    @cached_property
    def work(self) -> float:
        """About how many multiplications its mean takes at one point. It sets how many points are sampled."""
        return 2.0**15

    # Predictions.

    @abstractmethod
    def predict(self, x: Tensor) -> Prediction:
        """Return the distribution of each output at ``(k, d)`` points."""

    def mean(self, x: Tensor) -> Tensor:
        """Return the ``(k, m)`` mean at ``(k, d)`` points."""
        return self.predict(x).mean

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        """Return the covariance of the errors with those at some points: that of a typical output, up to a factor."""
        return self.features(None).covariance_with(others)

    def correlation(self, x: Tensor) -> Tensor:
        """Return the ``(k, k)`` correlations of a typical output's errors at ``(k, d)`` points."""
        return eye_like(len(x), x) if self.is_certain else correlation_of(self.covariance_with(x)(x)[0])

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the ``(k, m)`` mean, each output's ``(k, k, m)`` covariance, and the noise variance of a new run."""
        prediction = self.predict(x)
        stds = safe_sqrt(prediction.variance)
        covariance = stds[:, None] * self.correlation(x)[..., None] * stds
        return prediction.mean, covariance, prediction.run_variance - prediction.variance

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return, for each independent process, the ``(k, k)`` covariance and the noise that should choose new runs."""
        return [(self.predict_jointly(x)[1].sum(dim=-1), self.noise.sum())]

    def selection_residuals(self) -> Tensor:
        """Return ``(n, m)`` residuals whose size is the fairest measure of the error that needs no further fit."""
        return self.loo_residuals

    # Draws.

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        """Return draws of the function without its noise, which have the mean and the covariance of the predictions.

        ``cautious`` ones are for intervals on statistics. They also doubt the size of the errors, and so are wider.
        """
        field = UnitField(self.features(rng), self.mixing(), count, rng, cautious and self.doubts_scale)
        return partial(self._normal_paths, field)

    def mean_and_paths(self, paths: Paths, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(k, m)`` mean at ``(k, d)`` points, and the values of some paths without autograd history."""
        mean = self.mean(x)
        with torch.no_grad():
            return mean, paths(x)

    def features(self, rng: np.random.Generator | None) -> Features:
        """Return functions whose inner products are the covariance of the errors, up to a factor."""
        assert rng is not None, "A model defines covariance_with, or else features of its own."
        return Features.at_anchors(self.covariance_with, self._anchors(rng))

    def mixing(self) -> Tensor:
        """Return ``(rank, m)`` unit columns whose inner products are the correlations of the outputs' errors."""
        return eye_like(self.width, self.x)

    def coefficients(self) -> Posterior | None:
        """Return the posterior of the polynomial coefficients, if it is known without sampling the paths."""
        return None

    def coefficients_of(self, basis: Basis) -> tuple[Tensor, list[SharedCovariance]]:
        """Return the ``(terms, m)`` mean of any coefficients, and the parts of their normal covariance."""
        raise ValueError("This fit is not a polynomial series, so it has no such posterior. Use expansion_.")

    def _normal_paths(self, field: UnitField, x: Tensor, prediction: Prediction | None = None) -> Tensor:
        prediction = prediction or self.predict(x)
        return torch.addcmul(prediction.mean, safe_sqrt(prediction.variance), field(x))

    def _anchors(self, rng: np.random.Generator) -> Tensor:
        count = min(max(2 * len(self.x), 256), 512)  # More cost time, and change no correlation by much.
        return widened_sample(self.inputs, count, rng)[0].to(self.x.device)

    # Structure.

    def of_outputs(self, columns: Tensor) -> "Model":
        """Return the model of some of the outputs. Only a kind that has several defines this."""
        raise NotImplementedError

    def leading(self) -> "Model":
        """Return the model itself or, for a wrapper, the plain model that counts most in it."""
        return self

    def described_transform(self, shift: float, scale: float) -> tuple[str, dict[str, float], float] | None:
        """Return the name, the parameters and the weight of any transform, for the output ``shift + scale * y``."""
        return None

    # Storing.

    def record(self) -> Record:
        """Return the model as tensors and plain values, with its ``kind``."""
        raise TypeError(f"A model file can't hold a {type(self).__name__}.")

    @classmethod
    def from_record(cls, record: Record, reader: "Reader") -> "Model":
        """Return the model that ``record`` wrote."""
        raise NotImplementedError

    def mean_formula(self, x: Value) -> Value:
        """Return the mean as steps of an export. A kind without any is exported as polynomials."""
        raise NotImplementedError

    def formula(self, x: Value) -> Formula:
        """Return the mean and the variances as steps of an export. By default the variances keep a typical size."""
        mean = self.mean_formula(x)
        typical = self.predict(self.inputs.sample(_TYPICAL_POINTS, "sobol", random_state=0).to(self.x.device))
        variances = (typical.variance, typical.run_variance)
        return Formula(mean, *(mean * 0 + each.median(dim=0).values for each in variances))


@dataclass(frozen=True)
class Part:
    """Some outputs in physical units: those at ``columns`` are ``shift + scale * model``. All three are ``(m,)``."""

    model: Model
    columns: Tensor
    shift: Tensor
    scale: Tensor

    def of_outputs(self, places: Sequence[int]) -> "Part":
        """Return the part that holds some of these outputs, by their rising places among them."""
        if len(places) == len(self.columns):
            return self
        kept = torch.tensor(places, device=self.columns.device)
        return Part(self.model.of_outputs(kept), self.columns[kept], self.shift[kept], self.scale[kept])


@dataclass(frozen=True)
class Reader:
    """What reading a record needs beside it. ``cheap`` gives the same output's model at the level of fidelity below."""

    kinds: Mapping[str, Callable[[Record, "Reader"], Model]]
    inputs: Inputs
    device: torch.device
    cheap: Callable[[], Model]

    def model(self, record: Record, inputs: Inputs | None = None) -> Any:
        """Return the model of a record, which may have other inputs than the fit."""
        reader = self if inputs is None else dataclasses.replace(self, inputs=inputs)
        return self.kinds[record["kind"]](record, reader)

    def basis(self, indices: Tensor) -> Basis:
        """Return the basis of stored multi-indices."""
        return Basis(self.inputs, indices=indices.long().cpu()).to(self.device)


def attributes(source: object, *names: str) -> Record:
    """Return the record of some attributes."""
    return {name: getattr(source, name) for name in names}
