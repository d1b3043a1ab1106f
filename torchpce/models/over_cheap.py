"""``OverCheap``: a level of fidelity that builds on the model of a cheaper simulator (Kennedy and O'Hagan 2000)."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchpce.core.graph import Value, join
from torchpce.expansion.model import Model, Reader, Record, attributes
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import CrossCovariance
from torchpce.inputs import Inputs
from torchpce.inputs import records as input_records

_LINE = ("shift", "slope", "scale", "sensitivity")


@dataclass(eq=False)
class OverCheap(Model):
    """``shift + slope * m + scale * correction``, where ``m`` is the mean of the ``cheap`` model of one output.

    The ``correction`` sees ``m`` as a last input. The variance of ``m``, times the square of the ``sensitivity``, adds
    to its own (Le Gratiet and Garnier 2014). At a costly run without a cheap one it also absorbs the cheap model's
    error, so that sum errs on the wide side. So do the correlations, which are all the correction's.
    """

    correction: Model
    cheap: Model
    inputs: Inputs
    shift: float
    slope: float
    scale: float
    sensitivity: float = 0.0

    kind = "over cheap"

    def __post_init__(self) -> None:
        self.x = self.correction.x[:, :-1]
        self.width = self.correction.width
        self.work = self.correction.work + self.cheap.work

    def predict(self, x: Tensor) -> Prediction:
        cheap = self.cheap.predict(x)
        own = self.correction.predict(torch.cat([x, cheap.mean], dim=1))
        mean = self.shift + self.slope * cheap.mean + self.scale * own.mean
        variance = self.scale**2 * own.variance + self.sensitivity**2 * cheap.variance
        return Prediction(mean, variance, self.scale**2 * (own.run_variance - own.variance))

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return partial(self._cross_covariance, self.correction.covariance_with(self._extended(others)))

    def _cross_covariance(self, of_correction: CrossCovariance, x: Tensor) -> tuple[Tensor, Tensor]:
        return of_correction(self._extended(x))

    def _extended(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.cheap.mean(x)], dim=1)

    def of_outputs(self, columns: Tensor) -> Self:
        return dataclasses.replace(self, correction=self.correction.of_outputs(columns))

    def record(self) -> Record:
        nested = {"correction": self.correction.record(), "inputs": input_records.to_record(self.inputs)}
        return attributes(self, "kind", *_LINE) | nested

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        inputs = input_records.from_record(record["inputs"])
        return cls(reader.model(record["correction"]), reader.cheap(), inputs, *(record[name] for name in _LINE))

    def formula(self, x: Value) -> Formula:
        cheap = self.cheap.formula(x)
        own = self.correction.formula(join([x, cheap.mean]))
        inherited = cheap.variance * self.sensitivity**2
        variances = (each * self.scale**2 + inherited for each in (own.variance, own.run_variance))
        return Formula(own.mean * self.scale + cheap.mean * self.slope + self.shift, *variances)
