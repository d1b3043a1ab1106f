"""``Response``: the fitted distribution of one output of a stochastic simulator, in physical units."""

import math
from abc import abstractmethod
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchpce.core.linalg import eye_like
from torchpce.expansion.model import Model, Reader, Record, attributes
from torchpce.expansion.prediction import Prediction
from torchpce.models.quantile import Quantile
from torchpce.stochastic.distribution import BatchDistribution
from torchpce.stochastic.functions import ChaosFunctions, Functions, LambdaFunctions
from torchpce.stochastic.mixture import LatentPolynomial
from torchpce.stochastic.modules import LambdaExpansion, StochasticExpansion, lambda_distribution


class Response(Model):
    """Its predictions are whole distributions, whose variance includes the simulator's own scatter.

    Attributes:
        module: Maps points to those distributions.
        functions: The output, its mean and its variance as expansions, from which its statistics come.
    """

    def __init__(
        self, module: StochasticExpansion | LambdaExpansion, functions: Functions, loo_residuals: Tensor
    ) -> None:
        self.module = module
        self.functions = functions
        self.loo_residuals = loo_residuals
        self.noise = loo_residuals.new_zeros(1)

    def mean(self, x: Tensor) -> Tensor:
        return self.module(x).mean[:, None]

    def predict(self, x: Tensor) -> Prediction:
        return _ResponsePrediction(self.module(x))

    def correlation(self, x: Tensor) -> Tensor:
        return eye_like(len(x), x)

    @abstractmethod
    def quantile(self, probability: float) -> Quantile:
        """Return the model of one quantile of the response, as a function of the inputs."""


class _ResponsePrediction(Prediction):
    def __init__(self, distribution: BatchDistribution) -> None:
        super().__init__(distribution.mean[:, None], distribution.variance[:, None])
        self._distribution = distribution

    def quantiles(self, levels: Tensor) -> Tensor:
        return self._distribution.icdf(levels[:, None]).T[..., None]


class ChaosResponse(Response):
    """A stochastic expansion. ``cv_score`` is the mean log density of the runs that its search held out."""

    kind = "stochastic"
    module: StochasticExpansion
    functions: ChaosFunctions

    def __init__(self, functions: ChaosFunctions, cv_score: float, loo_residuals: Tensor) -> None:
        super().__init__(functions.module, functions, loo_residuals)
        self.cv_score = cv_score

    def quantile(self, probability: float) -> Quantile:
        module = self.module
        coefficients = module.layout.table(self.functions.coefficients.T).mT
        distribution = partial(LatentPolynomial, sigma=module.sigma, latent=module.latent)
        return Quantile(module.layout.basis, coefficients, distribution, probability)

    def record(self) -> Record:
        fields = attributes(self, "kind", "cv_score", "loo_residuals") | {"coefficients": self.functions.coefficients}
        return fields | attributes(self.module, "indices", "latent", "sigma")

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        mode_and_draws = record["coefficients"]
        options = {name: record[name] for name in ("indices", "latent", "sigma")}
        module = StochasticExpansion(reader.inputs, coefficients=mode_and_draws[:, 0], **options)
        functions = ChaosFunctions(module.to(reader.device).requires_grad_(False), mode_and_draws)
        return cls(functions, record.get("cv_score", math.nan), record["loo_residuals"])  # The score is from version 3.


class LambdaResponse(Response):
    """A generalised lambda model."""

    kind = "lambda"
    functions: LambdaFunctions

    def __init__(self, functions: LambdaFunctions, loo_residuals: Tensor) -> None:
        module = LambdaExpansion(functions.basis, functions.coefficients[0]).requires_grad_(False)
        super().__init__(module, functions, loo_residuals)

    def quantile(self, probability: float) -> Quantile:
        return Quantile(self.functions.basis, self.functions.coefficients, lambda_distribution, probability)

    def record(self) -> Record:
        fields = {"indices": self.functions.basis.indices.to(torch.int16), "coefficients": self.functions.coefficients}
        return attributes(self, "kind", "loo_residuals") | fields

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        return cls(LambdaFunctions(reader.basis(record["indices"]), record["coefficients"]), record["loo_residuals"])
