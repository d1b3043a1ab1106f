"""``VariationalProcess``: an output of a trained variational or inducing-point model, through its own posterior."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import InducingPointKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor, nn

from torchpce.core.memory import row_blocks
from torchpce.expansion.model import Model
from torchpce.expansion.prediction import Prediction
from torchpce.expansion.unit_field import CrossCovariance
from torchpce.inputs import Inputs
from torchpce.models.gpytorch.switches import exact_computations
from torchpce.models.gpytorch.trained_model import plain_copy

# The model is asked about this many points at a time, since it may build their whole covariance.
_BATCH = 512


def frozen_copy(gp: nn.Module) -> nn.Module:
    """Return a copy of a variational regression, in double precision and in evaluation mode."""
    if any(isinstance(module, DeepGPLayer) for module in gp.modules()):
        raise TypeError(
            "A deep Gaussian process has no normal posterior. from_function gives the statistics of its mean."
        )
    likelihood = getattr(gp, "likelihood", None)
    if not isinstance(likelihood, GaussianLikelihood | MultitaskGaussianLikelihood | None):
        raise TypeError(f"gp must be a regression with a GaussianLikelihood; got {type(likelihood).__name__}.")
    model = plain_copy(gp)
    for module in model.modules():
        if isinstance(module, InducingPointKernel):  # Its copy shares the user's likelihood.
            module.likelihood = model.likelihood
    return model.train().double().eval().requires_grad_(False)


def posterior_at(model: Any, x: Tensor, with_noise: bool = False) -> MultivariateNormal:
    """Return a model's posterior at ``(k, d)`` physical points. BoTorch's own applies its transforms."""
    with exact_computations():
        if not hasattr(model, "posterior"):
            posterior = model(x)
            return model.likelihood(posterior) if with_noise and hasattr(model, "likelihood") else posterior
        posterior = model.posterior(x, observation_noise=with_noise)
    if not hasattr(posterior, "distribution"):
        raise ValueError(
            "The outcome transform of gp is more than a shift and a scale, so its posterior is not normal."
        )
    return posterior.distribution


def by_output(posterior: MultivariateNormal) -> tuple[Tensor, Tensor]:
    """Return the ``(k, m)`` means and variances of a posterior, whose outputs are tasks or a batch."""
    variances = posterior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
    means = posterior.mean
    if not isinstance(posterior, MultitaskMultivariateNormal):
        return torch.atleast_2d(means).T, torch.atleast_2d(variances.expand_as(means)).T
    return means, variances.view(means.shape) if posterior._interleaved else variances.view(means.T.shape).T


@dataclass(eq=False)
class VariationalProcess(Model):
    """The output at a ``column`` of a frozen ``model``. ``x`` are some ``(n, d)`` points of the inputs.

    It holds no runs, so its own standard deviations at those points stand for the residuals of runs left out.
    """

    model: nn.Module
    column: int
    inputs: Inputs
    x: Tensor
    seed: int = 0

    series = None  # As for a ``TrainedProcess``.
    doubts_scale = False  # The trained parameters are taken as known.

    def __post_init__(self) -> None:
        self.noise = self.x.new_zeros(1)
        variance = self.predict(self.x).variance
        run_variances = by_output(posterior_at(self.model, self.x, with_noise=True))[1]
        self.noise = (run_variances[:, [self.column]] - variance).mean(dim=0).clamp_min(0)
        self.loo_residuals = variance.sqrt()

    def predict(self, x: Tensor) -> Prediction:
        pairs = [by_output(posterior_at(self.model, batch)) for batch in row_blocks(x, _BATCH)]
        mean, variance = (torch.cat(pieces)[:, [self.column]] for pieces in zip(*pairs, strict=True))
        return Prediction(mean, variance, self.noise)

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return partial(self._cross_covariance, others)

    def _cross_covariance(self, others: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = posterior_at(self.model, torch.cat([x, others]))
        if isinstance(posterior, MultitaskMultivariateNormal):
            posterior = posterior[:, self.column]
        elif posterior.batch_shape:
            posterior = posterior[self.column]
        covariance = posterior.covariance_matrix
        return covariance[: len(x), len(x) :], covariance.diagonal()[: len(x)]
