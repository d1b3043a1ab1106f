"""The predictions of Gaussian processes, in the steps of a graph."""

import math

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.graph import Value, join, tabulated
from torchpce.core.linalg import eye_like
from torchpce.expansion.formulas import basis_terms, germ_of, polynomial_table
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.kernels.germ import GermGram, GermKernel
from torchpce.gp.kernels.kriging import CORRELATIONS, KrigingKernel
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.series import lone_table
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.noise import NoiseFeatures
from torchpce.solvers.least_squares import triangular_inverse

# Tables of the runs' polynomials end at a multiple of this, so that states and outputs share them.
_DEGREE_STEP = 8

_ERF_KNOTS = np.linspace(-6, 6, 257)


def state_means(x: Value, ensemble: Ensemble) -> list[Value]:
    """Return the ``(m,)`` mean in each state. A user's own kernel raises ``NotImplementedError``."""
    trend = ensemble.likelihood.mean
    terms = [] if trend is None else [basis_terms(x, trend.basis)]
    pairs = zip(_kernel_rows(x, ensemble), ensemble.coefficients.detach(), strict=True)
    return [join([cross, *terms]) @ coefficients for (cross, _), coefficients in pairs]


def state_variances(x: Value, ensemble: Ensemble) -> tuple[Value, Value]:
    """Return the ``(s,)`` variance of one output in each state, and the noise variance of a new run."""
    likelihood = ensemble.likelihood
    conditioned = ensemble.conditioned
    whitening = conditioned.whiten(eye_like(len(ensemble.y), ensemble.y)).mT
    relative = []
    for state, (cross, prior) in enumerate(_kernel_rows(x, ensemble)):
        white = cross @ whitening[state]
        variance = prior - (white * white).sum()
        if likelihood.mean is not None:
            q, r = (factors[state] for factors in conditioned.trend_factors)
            excess = basis_terms(x, likelihood.mean.basis) @ triangular_inverse(r) - white @ q
            variance = variance + (excess * excess).sum()
        relative.append(variance.elementwise("maximum", 0))
    noise = x.graph.value(ensemble.noise()[:, 0])
    if likelihood.noise_features is not None:
        noise = noise * (noise_features(x, likelihood.noise_features) @ ensemble.noise_slopes.T).elementwise("exp")
    return join(relative) * ensemble.total_variances[:, 0], noise


def noise_features(x: Value, features: NoiseFeatures) -> Value:
    """Return the ``(2 d,)`` values of ``NoiseFeatures``."""
    squashed = tabulated((x - features.centre) * (0.5 / features.spread), scipy.special.erf, _ERF_KNOTS)
    return join([squashed * 2, squashed * squashed * 4 - 1])


def _kernel_rows(x: Value, ensemble: Ensemble) -> list[tuple[Value, Value]]:
    """Return, for each state, the ``(rows,)`` prior covariances with the runs and the prior variance."""
    gram = ensemble.likelihood.gram
    raw_kernels = ensemble.likelihood.split(ensemble.raw_states).kernel
    if isinstance(gram, SeriesGram):
        return [_series_row(x, gram, raw) for raw in raw_kernels]
    if isinstance(gram, GermGram) and type(gram.kernel) in (RoughKernel, KrigingKernel):
        return [_stationary_row(x, gram, gram.values(raw)) for raw in raw_kernels]
    raise NotImplementedError


def _series_row(x: Value, gram: SeriesGram, raw_parameters: Tensor) -> tuple[Value, Value]:
    spectrum = gram.spectrum(raw_parameters).to(gram.x.device)
    d = len(gram.inputs)
    top = min(math.ceil(spectrum.degree / _DEGREE_STEP) * _DEGREE_STEP, gram.series.degree)
    runs, constants = gram.run_table(top)
    table = polynomial_table(x, gram.inputs, top)
    padding = (0, top - spectrum.degree)
    variances = torch.nn.functional.pad(spectrum.product, padding)
    cross = prior = x.graph.value(1.0)
    for i, degree in enumerate(spectrum.degrees()):
        degree = min(math.ceil(degree / _DEGREE_STEP) * _DEGREE_STEP, top)
        own = table.take(d * np.arange(1, degree + 1) + i)
        weighted = own * variances[i, :degree]
        cross = cross * (weighted @ runs[i, :degree] + (1.0 if constants is None else constants[i]))
        prior = prior * ((weighted * own).sum() + 1)
    if spectrum.additive is None:
        return cross, prior
    lone = table.take(np.arange(d, d * (top + 1)))
    weighted = lone * torch.nn.functional.pad(spectrum.additive, padding).T
    return cross + weighted @ lone_table(runs, constants).transpose(0, 1), prior + (weighted * lone).sum()


def _stationary_row(x: Value, gram: GermGram, values: dict[str, Tensor]) -> tuple[Value, Value]:
    kernel = gram.kernel
    u = _standardised(x, kernel)
    if isinstance(kernel, KrigingKernel):
        inverse_lengths = 1 / values["lengthscale"][0].expand(len(kernel.inputs))[kernel.owners]
        squares = _squared_differences(u * inverse_lengths, gram.points * inverse_lengths)
        groups = squares if kernel.separable else [_sum(squares)]
        correlation = x.graph.value(1.0)
        for group in groups:
            correlation = correlation * _correlation(group, CORRELATIONS[kernel.correlation])
        return correlation, x.graph.value(1.0)

    assert isinstance(kernel, RoughKernel)
    if "bend" in values:
        u = u + ((u * u + 1).elementwise("sqrt") - 1) * values["bend"].tanh()
    v = u * (1 / values["lengthscale"])
    if "direction" in values:
        v = join([v, u @ values["direction"].T])
    runs = kernel.coordinates(values, gram.points)
    norm = (v * v).sum()
    products = v @ runs.T
    squares_sum = (norm + runs.square().sum(dim=1) - products * 2).elementwise("maximum", 0)
    linear = values["linear"][0, 0]
    return _correlation(squares_sum, 2.5) + products * linear, norm * linear + 1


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
