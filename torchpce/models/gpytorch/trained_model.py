"""Reading a trained GPyTorch or BoTorch model: its runs, its noise and its prior, in physical inputs.

BoTorch's models are known by their members, since importing BoTorch would change GPyTorch's settings.
"""

import copy
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import InducingPointKernel, Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood, FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ApproximateGP, ExactGP, IndependentModelList
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.errors import listing
from torchpce.inputs import Inputs
from torchpce.models.gpytorch.exact_model import Bands, ExactModel, RunNoise
from torchpce.models.gpytorch.switches import exact_computations, switched

# About a network's work for each point, in numbers.
_MEAN_WIDTH = 256
# An outcome transform is affine if it is so at these values.
_OUTCOME_PROBES = (0.0, 1.0, -2.5, 3.5)


class Prior(Kernel):
    """One output of a model before it saw its runs, in the model's own output units. As a kernel, its covariance.

    Args:
        model: A frozen model in evaluation mode.
        column: The output's place in the model's batch.
    """

    def __init__(self, model: ExactGP, column: int) -> None:
        super().__init__()
        self.model = model
        self.column = column

    @property
    def batch_shape(self) -> torch.Size:
        """Empty. GPyTorch would take that of the model's kernels."""
        return torch.Size()

    def mean(self, x: Tensor) -> Tensor:
        """``(k,)`` at ``(k, d)`` physical points."""
        return in_chunks(self._mean, x, _MEAN_WIDTH)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        is_square = x1.equal(x2)
        points = x1 if is_square else torch.cat([x1, x2])
        with switched(gpytorch.settings.lazily_evaluate_kernels, True):  # So that only the block below is computed.
            covariance = _prior_at(self.model, points).lazy_covariance_matrix
            if not is_square:
                covariance = covariance[..., : len(x1), len(x1) :]
            if diag:
                return self.of_output(covariance.diagonal(dim1=-2, dim2=-1), 1)
            return self.of_output(covariance.to_dense(), 2)

    def of_output(self, values: Tensor, axes: int) -> Tensor:
        """This output's part of values with so many axes after those of any batch."""
        shape = values.shape[-axes:]
        return values.expand(*self.model.train_targets.shape[:-1], *shape).reshape(-1, *shape)[self.column]

    def _mean(self, x: Tensor) -> Tensor:
        return self.of_output(_prior_at(self.model, x).mean, 1)


@dataclass(frozen=True)
class TrainedOutput:
    """One output of a trained model. Its physical value is ``shift + scale *`` the model's own.

    Attributes:
        prior: Its mean and its covariance.
        x: ``(n, d)`` runs in physical units.
        targets: ``(n,)`` their values, in the model's units.
        run_noise: ``(n,)`` their noise variances, in those units.
        new_noise: That of a new run.
        shift, scale: BoTorch's outcome transform, undone.
        bands: The posterior covariance of one of our ``gp_``, where it is wider than the prior alone makes it.
    """

    prior: Prior
    x: Tensor
    targets: Tensor
    run_noise: Tensor
    new_noise: Tensor
    shift: Tensor
    scale: Tensor
    bands: Bands | None

    @property
    def y(self) -> Tensor:
        """``(n,)`` the runs' physical values."""
        return self.shift + self.scale * self.targets

    def own_prediction(self, x: Tensor) -> Tensor:
        """``(k,)`` physical values that the model itself predicts at ``(k, d)`` points."""
        model = self.prior.model
        with exact_computations():
            if hasattr(model, "posterior"):
                return model.posterior(x).mean[:, self.prior.column]
            return self.prior.of_output(model(x).mean, 1)


def is_variational(gp: object) -> bool:
    """Return whether a model approximates its posterior through inducing points."""
    modules = gp.modules() if isinstance(gp, torch.nn.Module) else []
    return any(isinstance(module, ApproximateGP | InducingPointKernel) for module in modules)


def read_outputs(gp: object, inputs: Inputs) -> list[TrainedOutput]:
    """The outputs of a model, or of a list of models with the same runs. They hold copies in double precision."""
    models = gp.models if isinstance(gp, IndependentModelList) else gp if isinstance(gp, (list, tuple)) else [gp]
    outputs = [output for model in models for output in _read_model(model, inputs)]
    if not outputs:
        raise ValueError("gp holds no models.")
    if not all(output.x.equal(outputs[0].x) for output in outputs):
        raise ValueError("The outputs of gp were trained at different points. Convert a model of each by itself.")
    return outputs


def _read_model(gp: Any, inputs: Inputs) -> list[TrainedOutput]:
    _check_kind(gp)
    model = plain_copy(gp).train().double()  # In training mode, BoTorch holds the runs as they were given.
    x = model.train_inputs[0]
    model.eval().requires_grad_(False)
    targets = model.train_targets
    _check_runs(model, x, inputs)
    x = x.expand(*targets.shape, -1)
    _check_prior(model, x[0] if x.ndim > 2 else x)

    run_noise = _run_noise(model)
    noise_model = model.likelihood.noise_covar
    # For noise that is given run by run, BoTorch too takes the mean.
    new_noise = noise_model.noise if isinstance(noise_model, RunNoise) else run_noise.mean(dim=-1, keepdim=True)
    shifts, scales = _undone_outcome_transform(model)
    bands = gp.fitted_bands() if isinstance(gp, ExactModel) else None
    priors = [Prior(model, column) for column in range(len(shifts))]
    return [
        TrainedOutput(
            prior=prior,
            x=prior.of_output(x, 2),
            targets=prior.of_output(targets, 1),
            run_noise=prior.of_output(run_noise, 1),
            new_noise=prior.of_output(new_noise, 1)[0],
            shift=shifts[prior.column],
            scale=scales[prior.column],
            bands=bands,
        )
        for prior in priors
    ]


def _check_kind(gp: Any) -> None:
    name = type(gp).__name__
    if is_variational(gp):
        raise TypeError(f"This {name} is variational, so it can't be one of a list. Convert it by itself.")
    if not isinstance(gp, ExactGP):
        raise TypeError(
            f"gp must be an ExactGP of GPyTorch or BoTorch, a list of them, or a variational model; got {name}."
        )
    if gp.train_inputs is None or gp.train_targets is None:
        raise ValueError(f"This {name} holds no runs. Give it those that it was trained on, with set_train_data.")
    has_tasks = isinstance(gp.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    if has_tasks or len(gp.train_inputs) > 1 or hasattr(gp, "_task_feature"):
        raise TypeError(
            f"This {name} is a multitask model, or takes several tensors of inputs. Use one tensor, and independent "
            "outputs: a batch, or a model list."
        )
    is_gaussian = isinstance(gp.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
    if not is_gaussian or isinstance(gp.likelihood, DirichletClassificationLikelihood):
        raise TypeError(
            "gp must be a regression with a GaussianLikelihood or a FixedNoiseGaussianLikelihood; "
            f"got {type(gp.likelihood).__name__}."
        )


def plain_copy(gp: torch.nn.Module) -> Any:
    """A deep copy without autograd history, which ``deepcopy`` refuses, and without the bands of a ``gp_``."""
    replacements: dict[int, object] = {}
    for module in gp.modules():
        if isinstance(module, Bands):
            replacements[id(module)] = None
        if "_memoize_cache" in vars(module):
            replacements[id(module._memoize_cache)] = {}
        for value in [*vars(module).values(), *module.buffers(recurse=False)]:
            for tensor in value if isinstance(value, (list, tuple)) else [value]:
                if isinstance(tensor, Tensor) and tensor.requires_grad and not isinstance(tensor, torch.nn.Parameter):
                    replacements[id(tensor)] = tensor.detach().clone()
    return copy.deepcopy(gp, replacements)


def _check_runs(model: Any, x: Tensor, inputs: Inputs) -> None:
    targets = model.train_targets
    if x.shape[-1] != len(inputs):
        raise ValueError(
            f"gp was trained on {x.shape[-1]} inputs, but inputs has {len(inputs)}: {listing(inputs.names)}. "
            "Give one distribution for each column of its runs."
        )
    if targets.shape[-1] != x.shape[-2] or targets.ndim > 2 or x.ndim > targets.ndim + 1:
        raise ValueError(
            f"gp must have targets of shape (n,) or (outputs, n); got {tuple(targets.shape)} for runs of shape "
            f"{tuple(x.shape)}."
        )
    if not targets.isfinite().all():
        raise ValueError("The targets of gp hold NaN or infinity. Train it without those runs.")


def _check_prior(model: Any, x: Tensor) -> None:
    name = type(model).__name__
    try:
        prior = _prior_at(model, x)
        prior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    except RuntimeError as error:
        raise ValueError(
            f"The forward of this {name} fails on its own runs in double precision: {error}. Any tensor that it uses "
            "must be a parameter or a buffer, so that it is converted too."
        ) from error
    shape = model.train_targets.shape
    is_ensemble = getattr(model, "num_outputs", shape[:-1].numel()) != shape[:-1].numel()
    fits_targets = prior.event_shape == shape[-1:] and prior.batch_shape in ((), shape[:-1])
    if is_ensemble or not fits_targets or isinstance(prior, MultitaskMultivariateNormal):
        raise ValueError(
            f"gp must be one process for each output, with no ensemble, tasks or further batch; this {name} gives "
            f"shape {tuple(prior.batch_shape + prior.event_shape)} at {len(x)} runs."
        )


def _prior_at(model: Any, x: Tensor) -> MultivariateNormal:
    """At ``(k, d)`` physical points. In evaluation mode, BoTorch's ``forward`` takes them transformed."""
    if hasattr(model, "transform_inputs"):
        x = model.transform_inputs(x)
    return model.forward(x.expand(*model.train_inputs[0].shape[:-2], *x.shape[-2:]))


def _run_noise(model: Any) -> Tensor:
    """``(..., n)`` the variance that the likelihood adds at each run."""
    zeros = torch.zeros_like(model.train_targets)
    noisy = model.likelihood(MultivariateNormal(zeros, DiagLinearOperator(zeros)), list(model.train_inputs))
    return noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


def _undone_outcome_transform(model: Any) -> tuple[Tensor, Tensor]:
    """``(m,)`` shifts and scales that give physical values."""
    targets = model.train_targets
    probes = targets.new_tensor(_OUTCOME_PROBES)[:, None].repeat(1, targets.shape[:-1].numel())
    transform = getattr(model, "outcome_transform", None)
    values = probes if transform is None else transform.untransform(probes)[0]
    shifts = values[0]
    scales = values[1] - shifts
    tolerance = 1e-9 * scales + 1e-14 * shifts.abs()
    if not ((scales > 0) & ((shifts + scales * probes - values).abs() <= tolerance)).all():
        raise ValueError(
            f"The outcome transform of gp, a {type(transform).__name__}, is more than a shift and a scale, so the "
            "output is not a Gaussian process. Transform y yourself, to get the statistics of the transformed output."
        )
    return shifts, scales
