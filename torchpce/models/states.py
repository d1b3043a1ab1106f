"""Models of one output in several equally likely states, which are their columns. A ``Mixture`` pools those."""

from dataclasses import dataclass
from typing import Self, cast

from torch import Tensor

from torchpce.core.graph import Value, join
from torchpce.expansion.formulas import basis_terms
from torchpce.expansion.model import Model, Reader, Record, attributes
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import CrossCovariance, Features
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.formulas import noise_features, state_means, state_variances
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.noise import NoiseProfile
from torchpce.gp.records import likelihood_record, read_likelihood
from torchpce.inputs import records as input_records
from torchpce.models.linear import LinearModel
from torchpce.models.process import Process
from torchpce.models.truncated import TruncatedProcess

# An export holds a process's exact variances while their matrices have at most this many numbers, 4 MB.
_MOST_EXPORTED = 2**19


class ProcessStates(Model):
    """A Gaussian process of one output, with a column for each draw of its hyperparameters. The best comes first."""

    kind = "process states"

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.inputs = ensemble.likelihood.inputs
        self.x = ensemble.likelihood.x
        self.width = len(ensemble)
        # A mixture's mean needs the variances.
        self.work = 2 * ensemble.work + len(ensemble) * len(ensemble.y) ** 2 / 8

    @classmethod
    def at(cls, likelihood: MarginalLikelihood, raw_states: Tensor, y: Tensor, total_variances: Tensor) -> Self:
        """Return the process of ``(rows, 1)`` outputs at ``(s, size)`` raw vectors, with ``(s, 1)`` total variances."""
        return cls(Ensemble(likelihood, [likelihood.factorize(raw) for raw in raw_states], y, total_variances))

    def mean(self, x: Tensor) -> Tensor:
        return self.ensemble.predict(x, False)[0][..., 0]

    def predict(self, x: Tensor) -> Prediction:
        means, variances = self.ensemble.predict(x, True)
        assert variances is not None
        return Prediction(means[..., 0], variances[..., 0], self.ensemble.noise(x)[..., 0])

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return self.ensemble.first.covariance_with(others)

    def of_outputs(self, columns: Tensor) -> Self:
        ensemble = self.ensemble
        raw_states = ensemble.raw_states[columns.cpu()]
        return self.at(ensemble.likelihood, raw_states, ensemble.y, ensemble.total_variances[columns])

    def leading(self) -> Process:
        ensemble = self.ensemble
        return Process(ensemble.likelihood, ensemble.raw_states[0], ensemble.y, self.seed, integrate=False)

    def record(self) -> Record:
        # The draws of the hyperparameters are stored, so that any machine predicts the same.
        fields = attributes(self.ensemble, "raw_states", "total_variances")
        return fields | {"kind": self.kind, "likelihood": likelihood_record(self.ensemble.likelihood)}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        likelihood = read_likelihood(record["likelihood"])
        return cls.at(likelihood, record["raw_states"].cpu(), likelihood.y, record["total_variances"])

    def mean_formula(self, x: Value) -> Value:
        return join(state_means(x, self.ensemble))

    def formula(self, x: Value) -> Formula:
        if self.width * len(self.ensemble.y) ** 2 > _MOST_EXPORTED:
            return super().formula(x)
        variance, noise = state_variances(x, self.ensemble)
        return Formula(self.mean_formula(x), variance, variance + noise)


@dataclass(eq=False)
class SeriesStates(Model):
    """A finite series of one output, with a column for each state of its transform.

    Attributes:
        model: It gives the terms, and the shape of the errors.
        weights: ``(terms, s)`` the coefficients in each state.
        factors: ``(s,)`` the factor on the model's variances in each state.
        noise_share: The share of the model's noise that is noise.
        left_out_variance: What the terms that it leaves out add to its variance. That is the rest of its noise.
        held_out: ``(n,)`` for a member of a blend, its residuals on folds that chose no terms.
        profile: How all its variances vary with the inputs, if they do.
    """

    model: LinearModel | TruncatedProcess
    weights: Tensor
    factors: Tensor
    noise_share: float = 1.0
    left_out_variance: float = 0.0
    held_out: Tensor | None = None
    profile: NoiseProfile | None = None

    kind = "series states"
    is_polynomial = True

    def __post_init__(self) -> None:
        self.inputs = self.model.inputs
        self.x = self.model.x
        self.width = len(self.factors)
        self.work = len(self.weights) * (2 + len(self.weights) / 16)

    @classmethod
    def of(cls, model: LinearModel | TruncatedProcess, shift: Tensor, scale: Tensor) -> Self:
        """Return ``shift + scale * model`` in one state, for ``(1,)`` tensors."""
        return cls(model, model.basis.is_constant[:, None] * shift + scale * model.weights, scale**2)

    def with_noise_share(self, share: float, held_out: Tensor, profile: NoiseProfile | None) -> Self:
        """Return a sparse expansion as a member of a blend, in which only a ``share`` of its scatter is noise."""
        model = cast(LinearModel, self.model)
        scatter = float((model.error - model.root.square().sum()).clamp_min(0))  # Free of the weights, unlike noise.
        return type(self)(model, self.weights, self.factors, share, (1 - share) * scatter, held_out, profile)

    def predict(self, x: Tensor) -> Prediction:
        factors = self.factors if self.profile is None else self.factors * self.profile.at(x)[:, None]
        variances = (self.model.predict(x).variance + self.left_out_variance) * factors
        noise = self.noise_share * self.model.noise * factors
        return Prediction(self.model.basis.combine(x, self.weights), variances, noise)

    def features(self, rng: object) -> Features:
        if self.held_out is None:
            return self.model.features(rng)
        return Features.exact(*cast(LinearModel, self.model).error_terms())

    def leading(self) -> Model:
        return self.model

    def record(self) -> Record:
        return {
            **attributes(self, "kind", "weights", "factors", "noise_share", "left_out_variance", "held_out"),
            "inputs": input_records.to_record(self.inputs),
            "model": self.model.record(),
            "profile": self.profile and self.profile.record(),
        }

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        model = reader.model(record["model"], input_records.from_record(record["inputs"]))
        fields = (record[name] for name in ("weights", "factors", "noise_share", "left_out_variance", "held_out"))
        series = cls(model, *fields)
        series.profile = NoiseProfile.from_record(record["profile"])
        return series

    def formula(self, x: Value) -> Formula:
        factors = x.graph.value(self.factors)
        if self.profile is not None:
            features, slopes, offset = self.profile
            factors = factors * (noise_features(x, features) @ slopes + offset).elementwise("exp")
        variance = (self.model.formula(x).variance + self.left_out_variance) * factors
        noise = factors * (self.noise_share * self.model.noise)
        return Formula(basis_terms(x, self.model.basis) @ self.weights, variance, variance + noise)
