"""``Series``: a posterior over polynomial coefficients, as a model. A constant output is its simplest case."""

from functools import partial

from torch import Tensor

from torchpce.core.graph import Value
from torchpce.expansion import Posterior
from torchpce.expansion.formulas import basis_terms
from torchpce.expansion.model import Model, Paths
from torchpce.expansion.posterior import DRAWS, drawn_series, recycled, thinned_draws
from torchpce.expansion.prediction import Prediction


class Series(Model):
    """The expansion whose coefficients have a ``posterior``. Its draws are moved ``magnify`` times as far out."""

    is_polynomial = True

    def __init__(self, posterior: Posterior, magnify: float = 1.0) -> None:
        self.posterior = posterior
        self.magnify = magnify
        self.inputs = posterior.basis.inputs
        self.width = posterior.mean.shape[1]
        self.work = len(posterior.basis)
        self.noise = posterior.mean.new_zeros(self.width)
        self.is_certain = posterior.draws is None

    def mean(self, x: Tensor) -> Tensor:
        # The zeros keep a constant in the points' autograd graph.
        return self.posterior.basis.combine(x, self.posterior.mean) + 0 * x[:, :1]

    def predict(self, x: Tensor) -> Prediction:
        mean = self.mean(x)
        if self.is_certain:
            return Prediction(mean, 0 * mean)
        return Prediction(mean, (self.paths(DRAWS, None)(x) - mean).square().mean(dim=0))

    def paths(self, count: int, rng: object, cautious: bool = False) -> Paths:
        mean = self.posterior.mean
        drawn = thinned_draws(self.posterior, count).coefficients
        coefficients = mean[None] if drawn is None else mean + self.magnify * (drawn - mean.detach())
        return partial(drawn_series, self.posterior.basis, recycled(coefficients, count))

    def coefficients(self) -> Posterior:
        return self.posterior

    def of_outputs(self, columns: Tensor) -> "Series":
        assert self.is_certain, "Only constant outputs share a series."
        return Series(Posterior(self.posterior.basis, self.posterior.mean[:, columns]))

    def mean_formula(self, x: Value) -> Value:
        return basis_terms(x, self.posterior.basis) @ self.posterior.mean
