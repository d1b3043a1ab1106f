"""``ModuleGram``: the ``Gram`` of any GPyTorch kernel, through its own ``forward`` and its own priors."""

import copy
import math
from dataclasses import dataclass
from functools import partial

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor, nn

from torchpce.expansion.basis import PolynomialTable
from torchpce.gp.kernels.germ import GermKernel
from torchpce.gp.kernels.gram import AutogradValue, Gram, PairwiseKernels
from torchpce.gp.kernels.pce import PCEKernel
from torchpce.gp.kernels.series import series_kernel, series_table
from torchpce.gp.spectrum import Spectrum
from torchpce.inputs import Inputs

# A normal prior this wide on each raw value keeps one that the runs say nothing about from drifting off.
_WEAK_STD = 10.0
# Lengths to start from, in standard deviations of the runs, times the root of the number of inputs.
_LENGTH_STARTS = (1.0, 0.3, 3.0)
_STEP = 1e-4
# A spectrum is believed if its series gives the kernel this closely on so many runs.
_SERIES_TOLERANCE = 1e-7
_SERIES_CHECKS = 64


@dataclass(frozen=True)
class _Parameter:
    """One trainable parameter, and its place in the raw vector.

    A positive value is free as its logarithm, and a bounded one as its logit, whatever its constraint's own
    transform: lengths in physical units span too many decades for a softplus.
    """

    name: str
    shape: torch.Size
    places: slice
    constraint: Interval | None

    def raw(self, raw_parameters: Tensor, like: Tensor) -> Tensor:
        entries = raw_parameters[self.places].view(self.shape).to(like)
        if self.constraint is None:
            return entries
        lower = self.constraint.lower_bound
        upper = self.constraint.upper_bound
        value = lower + (entries.exp() if upper.isinf().any() else (upper - lower) * entries.sigmoid())
        return self.constraint.inverse_transform(value)

    def entries(self, value: Tensor) -> Tensor:
        """The free entries for a constrained value, which is moved inside its bounds."""
        value = value.detach().expand(self.shape)
        if self.constraint is not None:
            excess = value - self.constraint.lower_bound
            width = self.constraint.upper_bound - self.constraint.lower_bound
            value = excess.clamp_min(1e-300).log() if width.isinf().any() else (excess / width).logit(1e-6)
        return value.flatten().cpu()


class _Calls(nn.Module):
    """The two things that are asked of a kernel, as one ``forward`` for ``functional_call``."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x: Tensor | None) -> Tensor | float:
        """The matrix at some points or, without any, the log prior density."""
        if x is not None:
            return dense(self.kernel, x, x)
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in self.kernel.named_priors())


class ModuleGram(Gram):
    """The raw vector holds the parameters that require a gradient. The kernel is copied, and never changed.

    Args:
        kernel: A kernel on physical inputs. An outer ``ScaleKernel`` is dropped, since the fit has its own scale.
        inputs: The inputs.
        x: ``(n, d)`` runs.
    """

    def __init__(self, kernel: Kernel, inputs: Inputs, x: Tensor) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"covar_module must be a GPyTorch kernel; got {type(kernel).__name__}.")
        while type(kernel) is ScaleKernel and _same_columns(kernel, kernel.base_kernel):
            kernel = kernel.base_kernel
        self.kernel = copy.deepcopy(kernel).to(x)
        self.inputs = inputs
        self.x = x.detach()
        self._check_shape()
        self._parameters = _free_parameters(self.kernel)
        self.size = sum(parameter.shape.numel() for parameter in self._parameters)
        self._calls = _Calls(self.kernel)
        self._centre = self.starts()[0]

    def at(self, raw_parameters: Tensor, negligible: float = 0.0) -> AutogradValue:
        return AutogradValue(partial(self._call, self.x), raw_parameters)

    def fixed(self, raw_states: Tensor) -> PairwiseKernels:
        kernels = [self.kernel_at(raw_parameters).requires_grad_(False).eval() for raw_parameters in raw_states]
        return PairwiseKernels(nn.Identity(), partial(_stacked, kernels), self.x, len(raw_states))

    @torch.no_grad()
    def spectrum(self, raw_parameters: Tensor) -> Spectrum | None:
        """A subclass may have changed the kernel and not its spectrum, so the one is tested against the other."""
        if not isinstance(self.kernel, PCEKernel) or len(self.kernel.inputs) != len(self.inputs):
            return None
        kernel = self.kernel_at(raw_parameters)
        spectrum = kernel.spectrum().trimmed()
        x = self.x[:_SERIES_CHECKS]
        return spectrum if is_series(dense(kernel, x, x), series_matrix(spectrum, self.inputs, x)) else None

    def kernel_at(self, raw_parameters: Tensor) -> Kernel:
        kernel = copy.deepcopy(self.kernel)
        for parameter in self._parameters:
            kernel.get_parameter(parameter.name).data = parameter.raw(raw_parameters, self.x).detach()
        return kernel

    def starts(self) -> list[Tensor]:
        """Lengths of the size of the runs' spread, and then the kernel as it was given."""
        given = torch.zeros(self.size, dtype=torch.float64, device="cpu")
        for parameter in self._parameters:
            raw = self.kernel.get_parameter(parameter.name)
            value = raw if parameter.constraint is None else parameter.constraint.transform(raw)
            given[parameter.places] = parameter.entries(value)
        scaled = [given.clone() for _ in _LENGTH_STARTS]
        for parameter in self._parameters:
            lengths = self._natural_lengths(parameter)
            if lengths is not None:
                for start, factor in zip(scaled, _LENGTH_STARTS, strict=True):
                    start[parameter.places] = parameter.entries(factor * lengths)
        return [given] if torch.equal(scaled[0], given) else [*scaled, given]

    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            raw_parameters = raw_parameters.clone().requires_grad_()
            weak = ((raw_parameters - self._centre) / _WEAK_STD).square().sum() / 2
            try:
                penalty = weak - torch.as_tensor(self._call(None, raw_parameters), device="cpu")
            except ValueError:  # A prior refuses a value outside its support.
                return math.inf, torch.zeros_like(raw_parameters)
            return float(penalty.detach()), torch.autograd.grad(penalty, raw_parameters)[0]

    def precision(self, raw_parameters: Tensor) -> Tensor:
        """The diagonal alone, by finite differences."""
        gradient = self.penalty(raw_parameters)[1]
        steps = _STEP * torch.eye(self.size, dtype=raw_parameters.dtype, device="cpu")
        changes = [float((self.penalty(raw_parameters + step)[1] - gradient) @ step) for step in steps]
        return (raw_parameters.new_tensor(changes) / _STEP**2).clamp_min(_WEAK_STD**-2).diag()

    def _call(self, x: Tensor | None, raw_parameters: Tensor) -> Tensor:
        raw = {f"kernel.{parameter.name}": parameter.raw(raw_parameters, self.x) for parameter in self._parameters}
        return torch.func.functional_call(self._calls, raw, (x,))

    def _natural_lengths(self, parameter: _Parameter) -> Tensor | None:
        """The spread of the columns that a ``lengthscale`` divides, if the parameter is one in physical units."""
        path, _, name = parameter.name.rpartition(".")
        owner = self.kernel.get_submodule(path)
        if name != "raw_lengthscale" or isinstance(owner, GermKernel):
            return None
        spreads = self.x.std(dim=0)
        spreads = torch.where(spreads > 0, spreads, 1.0)
        if owner.active_dims is not None:
            spreads = spreads[owner.active_dims]
        lengths = spreads * math.sqrt(len(spreads))
        return lengths if parameter.shape[-1] == len(spreads) else lengths.square().mean().sqrt()

    def _check_shape(self) -> None:
        points = self.x[:3]
        name = type(self.kernel).__name__
        try:
            with torch.no_grad():
                shape = dense(self.kernel, points, points).shape
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"covar_module, a {name}, fails on runs of {self.x.shape[1]} inputs: {error}") from error
        if shape != (len(points), len(points)):
            raise ValueError(
                f"covar_module must give one covariance for each pair of runs, with no batch and no tasks; "
                f"this {name} gave shape {tuple(shape)} for {len(points)} runs."
            )


def dense(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """A kernel's matrix, or its diagonal, as a plain tensor."""
    return kernel(x1, x2, diag=diag).to_dense()


def series_matrix(spectrum: Spectrum, inputs: Inputs, x: Tensor) -> Tensor:
    """``(k, k)`` a spectrum's kernel at ``(k, d)`` physical points."""
    table = series_table(PolynomialTable(inputs, spectrum.degree).to(x.device), x)
    return series_kernel(table, table, spectrum)


def is_series(matrix: Tensor, series: Tensor) -> bool:
    """Whether a kernel's matrix is that of a series, up to rounding."""
    sizes = matrix.diagonal().sqrt()
    mismatch = (series - matrix) / (sizes[:, None] * sizes)
    return bool(mismatch.abs().max() < _SERIES_TOLERANCE)


def _stacked(kernels: list[Kernel], x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    return torch.stack([dense(kernel, x1, x2, diag) for kernel in kernels])


def _same_columns(outer: Kernel, inner: Kernel) -> bool:
    return outer.active_dims is None or (inner.active_dims is not None and outer.active_dims.equal(inner.active_dims))


def _free_parameters(kernel: Kernel) -> list[_Parameter]:
    parameters = []
    start = 0
    for name, raw in kernel.named_parameters():
        if not raw.requires_grad:
            continue
        constraint = kernel.constraint_for_parameter_name(name)
        if constraint is not None and constraint.lower_bound.isinf().any():
            constraint = None
        parameters.append(_Parameter(name, raw.shape, slice(start, start + raw.numel()), constraint))
        start += raw.numel()
    return parameters
