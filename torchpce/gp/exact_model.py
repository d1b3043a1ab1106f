"""Fitted processes as GPyTorch models on physical inputs and outputs."""

import copy
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchpce.gp.adaptive_kernel import AdaptivePCEKernel
from torchpce.gp.chaos_process import ChaosProcess
from torchpce.gp.conditioning import jitter
from torchpce.gp.kernels import PCEKernel
from torchpce.gp.kriging import Kriging
from torchpce.gp.kriging_kernel import PCEMean


class ExactModel(gpytorch.models.ExactGP):
    """An exact GP that factorises at every size. By default GPyTorch turns iterative above 800 runs."""

    def __init__(self, x: Tensor, y: Tensor, likelihood: Any, mean: Any, kernel: Any) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with gpytorch.settings.fast_computations(False, False, False), gpytorch.settings.fast_pred_var(False):
            return super().__call__(*args, **kwargs)


class RunNoise(gpytorch.likelihoods.noise_models.Noise):
    """Each run's own noise variance at the runs, and that of a run of weight 1 anywhere else.

    GPyTorch's own noise models have absolute floors, far above the nugget of an accurate fit.
    """

    def __init__(self, x: Tensor, at_runs: Tensor, noise: Tensor) -> None:
        super().__init__()
        for name, value in (("x", x), ("at_runs", at_runs), ("noise", noise.reshape(1))):
            self.register_buffer(name, value.detach().clone())

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> Any:
        points = params[0][0] if params and isinstance(params[0], (list, tuple)) else (*params, None)[0]
        known = points is not None and points.shape[-2:] == self.x.shape and bool((points == self.x).all())
        return DiagLinearOperator((self.at_runs if known else self.noise).expand(shape))


def exact_model(x: Tensor, y: Tensor, mean: Any, kernel: Any, variance: Tensor, noise: RunNoise) -> ExactModel:
    """A model in evaluation mode, with ``kernel`` scaled by ``variance``."""
    scaled = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=log_scale()).to(x)
    scaled.outputscale = variance.detach()
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise_covar = noise
    return ExactModel(x, y.detach(), likelihood, mean, scaled).eval()


def log_scale() -> Positive:
    """Positivity through the logarithm, which spans the many decades of physical units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def chaos_model(process: ChaosProcess, column: int, shift: Tensor, scale: Tensor) -> ExactModel:
    """The GPyTorch model of ``shift + scale *`` one output of a process."""
    evidence, state = process.evidence, process.state
    options = {"rho_constraint": Interval(0.0, 1.0), "isotropic": evidence.settings.isotropic}
    if evidence.settings.prior == "adaptive":
        kernel: PCEKernel = AdaptivePCEKernel(evidence.inputs, state.spectrum.degree, **options)
    else:
        kernel = PCEKernel(evidence.inputs, **options)
    kernel = kernel.to(evidence.x)
    for name, values in process.hyperparameters.items():
        setattr(kernel, name, values[None, : kernel.ard_num_dims or 1])
    variance = (process.total_variance[column] * scale**2).clamp_min(1e-280)
    at_runs = state.nugget / evidence.weights + jitter(state.matrix)
    noise = RunNoise(evidence.x, variance * at_runs, variance * state.nugget)
    return exact_model(
        evidence.x, shift + scale * evidence.y[:, column], _constant_mean(shift), kernel, variance, noise
    )


def kriging_model(model: Kriging, shift: Tensor, scale: Tensor) -> ExactModel:
    """The GPyTorch model of ``shift + scale *`` a kriging model, with its trend taken as known."""
    evidence, mean = model.evidence, PCEMean(copy.deepcopy(model.trend))
    mean.coefficients.data = model.physical_trend(shift, scale)
    kernel = copy.deepcopy(evidence.kernel)
    kernel.lengthscale = model.lengths
    variance = (model.variance[0] * scale[0] ** 2).clamp_min(1e-280)
    noise = RunNoise(evidence.x, variance * (model.matrix.diagonal() - 1), variance * model.nugget)
    return exact_model(evidence.x, shift + scale * evidence.y[:, 0], mean, kernel, variance, noise)


def constant_model(x: Tensor, level: Tensor) -> ExactModel:
    """The GPyTorch model of an output that never varies."""
    variance = x.new_tensor(1e-100)
    noise = RunNoise(x, variance.expand(len(x)), variance)
    return exact_model(
        x, level.expand(len(x)), _constant_mean(level), gpytorch.kernels.ConstantKernel(), variance, noise
    )


def model_list(models: list[ExactModel]) -> Any:
    """One model for each output. Call it with the points once for each, or take one of ``.models``."""
    return gpytorch.models.IndependentModelList(*models).eval()


def _constant_mean(level: Tensor) -> Any:
    mean = gpytorch.means.ConstantMean().to(level)
    mean.constant = level
    return mean
