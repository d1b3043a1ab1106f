"""Recognising a polynomial chaos expansion in a trained model's prior.

The model's modules only suggest a series. Its ``forward`` may do anything with them, so each is tested by its values.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.gp.kernels.chaos import ChaosKernel
from torchpce.gp.kernels.hyperparameters import log_scale, up_to
from torchpce.gp.kernels.module_gram import dense, is_series, series_matrix
from torchpce.gp.kernels.pce import PCEKernel
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.spectrum import Spectrum
from torchpce.inputs import Inputs
from torchpce.models.gpytorch.trained_model import Prior

_MEAN_TOLERANCE = 1e-10


class PriorSeries(NamedTuple):
    """A prior whose covariance is ``variance`` times a spectrum's series, with a polynomial mean.

    Attributes:
        spectrum: The variances of the coefficients, relative to ``variance``.
        variance: The factor on the series.
        indices: ``(terms, d)`` the mean's multi-indices.
        coefficients: ``(terms,)`` its coefficients.
    """

    spectrum: Spectrum
    variance: float
    indices: Tensor
    coefficients: Tensor


def find_series(prior: Prior, inputs: Inputs, x: Tensor) -> PriorSeries | None:
    """The series in the polynomials of ``inputs`` that equals the prior at ``(k, d)`` points, if there is one."""
    mean = _polynomial_mean(prior, inputs, x)
    if mean is None:
        return None
    matrix = dense(prior, x, x)
    for spectrum in _suggested_spectra(prior, inputs):
        series = series_matrix(spectrum, inputs, x)
        variance = float((matrix.diagonal() / series.diagonal()).median())
        if is_series(matrix, variance * series):
            return PriorSeries(spectrum, variance, *mean)
    return None


def _polynomial_mean(prior: Prior, inputs: Inputs, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """The multi-indices and coefficients of a mean that is constant, or that is a ``PCEMean``."""
    values = prior.mean(x)
    suggestions = [(Basis(inputs, 0).indices, values[:1])]
    for module in prior.model.modules():
        if isinstance(module, PCEMean) and _could_be_on(inputs, module.basis.indices):
            suggestions.append((module.basis.indices, prior.of_output(module.coefficients, 1)))
    for indices, coefficients in suggestions:
        polynomial = Basis(inputs, indices=indices).to(x.device)(x) @ coefficients
        if (polynomial - values).abs().max() <= _MEAN_TOLERANCE * values.abs().max():
            return indices, coefficients
    return None


def _could_be_on(inputs: Inputs, indices: Tensor) -> bool:
    if indices.shape[1] != len(inputs):
        return False
    return bool((indices.cpu() <= torch.tensor(inputs.max_degrees, device="cpu")).all())


def _suggested_spectra(prior: Prior, inputs: Inputs) -> Iterator[Spectrum]:
    for module in prior.model.modules():
        if not isinstance(module, ChaosKernel) or module.rho.shape[-1] not in (1, len(inputs)):
            continue
        kernel = module if isinstance(module, PCEKernel) else _on_inputs(module, inputs)
        if len(kernel.inputs) == len(inputs):
            spectrum = kernel.spectrum()
            additive = None if spectrum.additive is None else prior.of_output(spectrum.additive, 2)
            yield Spectrum(prior.of_output(spectrum.product, 2), additive).trimmed()


def _on_inputs(kernel: ChaosKernel, inputs: Inputs) -> PCEKernel:
    """The kernel on physical inputs that has the hyperparameters of one on the germ."""
    amplitude_constraint = None if kernel.amplitude is None else log_scale()
    twin = PCEKernel(
        inputs, batch_shape=kernel.batch_shape, rho_constraint=up_to(1.0), amplitude_constraint=amplitude_constraint
    )
    twin.to(kernel.rho).requires_grad_(False)
    twin.rho = kernel.rho
    if kernel.amplitude is not None:
        twin.amplitude = kernel.amplitude
    return twin
