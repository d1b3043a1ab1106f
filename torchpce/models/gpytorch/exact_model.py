"""Fitted processes as GPyTorch models on physical inputs and outputs, built from the fit's own kernel and mean."""

from typing import Any, Self, cast

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchpce.gp.conditioning import jitter
from torchpce.gp.kernels.hyperparameters import log_scale
from torchpce.models.gpytorch.switches import exact_computations
from torchpce.models.kriging import Kriging
from torchpce.models.process import Process


class Normal(MultivariateNormal):
    """GPyTorch's distribution, without its floor of 1e-10 under a variance, which small units fall below."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self.mean.shape).clamp_min(0)


class ExactModel(gpytorch.models.ExactGP):
    """An exact GP that factorises at every size. By default GPyTorch turns iterative above 800 runs.

    Attributes:
        bands: The fit's posterior covariance, where that has the uncertainty of a trend or of the hyperparameters
            too. Training the model, or giving it other runs, drops it.
    """

    def __init__(self, x: Tensor, y: Tensor, likelihood: Any, mean: Mean, kernel: Kernel) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module = mean
        self.covar_module = kernel
        self.bands: Bands | None = None

    def forward(self, x: Tensor) -> Normal:
        return Normal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> Normal:
        with exact_computations():
            if self.bands is None or gpytorch.settings.prior_mode.on() or not self._is_as_fitted(self.bands):
                return super().__call__(*args, **kwargs)
            with gpytorch.settings.skip_posterior_variances():
                return Normal(super().__call__(*args, **kwargs).mean, self.bands(*args))

    def train(self, mode: bool = True) -> Self:
        if mode:
            self.bands = None
        return super().train(mode)

    def fitted_bands(self) -> "Bands | None":
        """A copy of the bands, if the model still predicts with them."""
        if self.bands is None or not self._is_as_fitted(self.bands):
            return None
        return Bands(self.bands.process, self.bands.column, self.bands.factor.double().sqrt())

    def _is_as_fitted(self, bands: "Bands") -> bool:
        return self.train_inputs is not None and self.train_inputs[0].equal(bands.process.likelihood.x)


class Bands(Kernel):
    """The posterior covariance of one output of a process. As a kernel it is lazy, so that its diagonal is cheap."""

    def __init__(self, process: Process, column: int, scale: Tensor) -> None:
        super().__init__()
        self.process = process
        self.column = column
        self.register_buffer("factor", scale**2, persistent=False)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.ndim > 2:
            return torch.stack([self.forward(left, right, diag) for left, right in zip(x1, x2, strict=True)])
        left = x1.to(self.process.likelihood.x)
        right = x2.to(self.process.likelihood.x)
        covariance = self.process.predict(left).variance if diag else self.process.covariance(left, right)
        return covariance[..., self.column].to(x1) * self.factor


class RunNoise(gpytorch.likelihoods.noise_models.Noise):
    """Each run's own noise variance at the runs, and that of a run of weight 1 anywhere else.

    GPyTorch's own noise models have absolute floors, far above the nugget of an accurate fit.
    """

    def __init__(self, x: Tensor, at_runs: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.register_buffer("x", x.detach().clone())
        self.register_buffer("at_runs", at_runs.detach().clone())
        self.register_buffer("noise", noise.detach().reshape(1).clone())

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> DiagLinearOperator:
        points = params[0] if params else None
        if isinstance(points, (list, tuple)):
            points = points[0]
        are_runs = points is not None and points.shape[-2:] == self.x.shape and bool((points == self.x).all())
        return DiagLinearOperator((self.at_runs if are_runs else self.noise).expand(shape))


def process_model(process: Process, column: int, shift: Tensor, scale: Tensor) -> ExactModel:
    """The GPyTorch model of ``shift + scale *`` one output of a process."""
    marginal = process.likelihood
    kernel = marginal.gram.kernel_at(marginal.split(process.raw_parameters).kernel)
    mean = _constant_mean(shift) if marginal.mean is None else cast(Kriging, process).physical_mean(shift, scale)
    variance = (process.total_variance[column] * scale**2).clamp_min(1e-280)
    at_runs = process.state.noise.rows + jitter(process.state.matrix)
    noise = RunNoise(marginal.x, variance * at_runs, process.noise[column] * scale**2)
    model = _exact_model(marginal.x, shift + scale * marginal.y[:, column], mean, kernel, variance, noise)
    if process.banded or marginal.mean is not None:
        model.bands = Bands(process, column, scale)
    return model


def constant_model(x: Tensor, level: Tensor) -> ExactModel:
    """The GPyTorch model of an output that never varies."""
    variance = x.new_tensor(1e-100)
    noise = RunNoise(x, variance.expand(len(x)), variance)
    kernel = gpytorch.kernels.ConstantKernel()
    return _exact_model(x, level.expand(len(x)), _constant_mean(level), kernel, variance, noise)


def model_list(models: list[ExactModel]) -> gpytorch.models.IndependentModelList:
    """One model for each output. Call it with the points once for each, or take one of ``.models``."""
    return gpytorch.models.IndependentModelList(*models).eval()


def _exact_model(x: Tensor, y: Tensor, mean: Mean, kernel: Kernel, variance: Tensor, noise: RunNoise) -> ExactModel:
    """A model in evaluation mode, with ``kernel`` scaled by ``variance``."""
    scaled = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=log_scale()).to(x)
    scaled.outputscale = variance.detach()
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise_covar = noise
    return ExactModel(x, y.detach(), likelihood, mean, scaled).eval()


def _constant_mean(level: Tensor) -> Mean:
    mean = gpytorch.means.ConstantMean().to(level)
    mean.constant = level
    return mean
