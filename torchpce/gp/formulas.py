"""The means of Gaussian processes, in the steps of a graph."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.graph import Value, join
from torchpce.expansion.formulas import basis_terms, germ_of, polynomial_table
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.kernels.germ import GermGram, GermKernel
from torchpce.gp.kernels.kriging import CORRELATIONS, KrigingKernel
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.series import lone_table
from torchpce.gp.kernels.series_gram import SeriesGram

# Tables of the runs' polynomials end at a multiple of this, so that states and outputs share them.
_DEGREE_STEP = 8


def state_means(x: Value, ensemble: Ensemble) -> list[Value]:
    """``(m,)`` the mean in each state. A user's own kernel raises ``NotImplementedError``."""
    likelihood = ensemble.likelihood
    gram = likelihood.gram
    rows = len(ensemble.y)
    means = []
    for raw_parameters, coefficients in zip(
        likelihood.split(ensemble.raw_states).kernel, ensemble.coefficients.detach(), strict=True
    ):
        if isinstance(gram, SeriesGram):
            mean = _series_mean(x, gram, raw_parameters, coefficients[:rows])
        elif isinstance(gram, GermGram) and type(gram.kernel) in (RoughKernel, KrigingKernel):
            mean = _stationary_mean(x, gram, gram.values(raw_parameters), coefficients[:rows])
        else:
            raise NotImplementedError
        if likelihood.mean is not None:
            mean = mean + basis_terms(x, likelihood.mean.basis) @ coefficients[rows:]
        means.append(mean)
    return means


def _series_mean(x: Value, gram: SeriesGram, raw_parameters: Tensor, coefficients: Tensor) -> Value:
    """As ``CrossKernel.times``."""
    spectrum = gram.spectrum(raw_parameters).to(coefficients.device)
    d = len(gram.inputs)
    top = min(math.ceil(spectrum.degree / _DEGREE_STEP) * _DEGREE_STEP, gram.series.degree)
    runs, constants = gram.run_table(top)
    table = polynomial_table(x, gram.inputs, top)
    variances = torch.nn.functional.pad(spectrum.product, (0, top - spectrum.degree))

    kernel = x.graph.value(1.0)
    for i, degree in enumerate(spectrum.degrees()):
        degree = min(math.ceil(degree / _DEGREE_STEP) * _DEGREE_STEP, top)
        own = table.take(d * np.arange(1, degree + 1) + i)
        factor = (own * variances[i, :degree]) @ runs[i, :degree]
        kernel = kernel * (factor + (1.0 if constants is None else constants[i]))
    mean = kernel @ coefficients
    if spectrum.additive is None:
        return mean
    lone = lone_table(runs[:, : spectrum.degree], constants) * spectrum.additive[..., None] @ coefficients
    return mean + table.take(np.arange(d, d * (spectrum.degree + 1))) @ lone.transpose(0, 1).flatten(0, 1)


def _stationary_mean(x: Value, gram: GermGram, values: dict[str, Tensor], coefficients: Tensor) -> Value:
    kernel = gram.kernel
    u = _standardised(x, kernel)
    if isinstance(kernel, KrigingKernel):
        inverse_lengths = 1 / values["lengthscale"][0].expand(len(kernel.inputs))[kernel.owners]
        squares = _squared_differences(u * inverse_lengths, gram.points * inverse_lengths)
        groups = squares if kernel.separable else [_sum(squares)]
        correlation = x.graph.value(1.0)
        for group in groups:
            correlation = correlation * _correlation(group, CORRELATIONS[kernel.correlation])
        return correlation @ coefficients

    assert isinstance(kernel, RoughKernel)
    if "bend" in values:
        u = u + ((u * u + 1).elementwise("sqrt") - 1) * values["bend"].tanh()
    v = u * (1 / values["lengthscale"])
    if "direction" in values:
        v = join([v, u @ values["direction"].T])
    runs = kernel.coordinates(values, gram.points)
    squares_sum = ((v * v) @ np.ones(v.width) + runs.square().sum(dim=1) + v @ (-2 * runs.T)).elementwise("maximum", 0)
    return _correlation(squares_sum, 2.5) @ coefficients + v @ (values["linear"][0, 0] * runs.T @ coefficients)


def _standardised(x: Value, kernel: GermKernel) -> Value:
    """As ``GermKernel.standardise``."""
    u = germ_of(x, kernel.inputs) * (1 / kernel.spreads)
    if not kernel.inputs.categories:
        return u
    positions, shares = np.array(kernel.labels).T
    given = x.take(kernel.owners)
    indicators = given.elementwise("at_least", positions - 0.5) - given.elementwise("at_least", positions + 0.5)
    return (indicators - shares) * (positions >= 0) + u.take(kernel.owners) * (positions < 0)


def _squared_differences(v: Value, runs: Tensor) -> list[Value]:
    """``(n,)`` for each coordinate. Expanding the square would be too inexact for a kernel with a cusp."""
    differences = [v.take([i]) - column for i, column in enumerate(to_numpy(runs).T)]
    return [each * each for each in differences]


def _sum(values: list[Value]) -> Value:
    return sum(values[1:], start=values[0])


def _correlation(squares: Value, nu: float | None) -> Value:
    """Matérn's, or the Gaussian one for ``None``, at squared distances."""
    if nu is None:
        return (squares * -0.5).elementwise("exp")
    r = (squares * (2 * nu)).elementwise("sqrt")
    decay = (r * -1).elementwise("exp")
    if nu == 0.5:
        return decay
    return decay * (r + 1 if nu == 1.5 else r + 1 + squares * (5 / 3))
