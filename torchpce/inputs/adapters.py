"""Marginals from plain numbers, and from SciPy's and torch's distributions."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch
from numpy.typing import ArrayLike
from torch import Tensor, distributions

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.inputs.distributions import Constant, Discrete, Normal
from torchpce.inputs.frozen import FrozenDistribution, far_tails, scipy_parameters, ships_with_scipy
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.random_variables import RandomVariable, is_random_variable, mended
from torchpce.inputs.tabulated import PointMasses

_MOST_VALUES = 200_000
_SCIPY_KINDS = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)

# Each torch distribution that SciPy also has: its parameters' names, and SciPy's from their values.
_SCIPY_TWINS: dict[str, tuple[str, Callable[..., FrozenDistribution]]] = {
    "Normal": ("loc scale", scipy.stats.norm),
    "Uniform": ("low high", lambda low, high: scipy.stats.uniform(low, high - low)),
    "LogNormal": ("loc scale", lambda mu, sigma: scipy.stats.lognorm(sigma, scale=math.exp(mu))),
    "Gumbel": ("loc scale", scipy.stats.gumbel_r),
    "Weibull": ("concentration scale", lambda k, scale: scipy.stats.weibull_min(k, scale=scale)),
    "Gamma": ("concentration rate", lambda k, rate: scipy.stats.gamma(k, scale=1 / rate)),
    "InverseGamma": ("concentration rate", lambda k, rate: scipy.stats.invgamma(k, scale=rate)),
    "Exponential": ("rate", lambda rate: scipy.stats.expon(scale=1 / rate)),
    "Beta": ("concentration1 concentration0", scipy.stats.beta),
    "StudentT": ("df loc scale", scipy.stats.t),
    "FisherSnedecor": ("df1 df2", scipy.stats.f),
    "Laplace": ("loc scale", scipy.stats.laplace),
    "Cauchy": ("loc scale", scipy.stats.cauchy),
    "HalfNormal": ("scale", lambda scale: scipy.stats.halfnorm(scale=scale)),
    "HalfCauchy": ("scale", lambda scale: scipy.stats.halfcauchy(scale=scale)),
    "Pareto": ("alpha scale", lambda alpha, scale: scipy.stats.pareto(alpha, scale=scale)),
    "Bernoulli": ("probs", scipy.stats.bernoulli),
    "Binomial": ("total_count probs", scipy.stats.binom),
    "NegativeBinomial": ("total_count probs", lambda n, p: scipy.stats.nbinom(n, 1 - p)),
    "Geometric": ("probs", lambda p: scipy.stats.geom(p, loc=-1)),
    "Poisson": ("rate", scipy.stats.poisson),
}


def as_marginal(given: Any) -> Marginal:
    """Any accepted description of one input as a ``Marginal``."""
    if isinstance(given, Marginal):
        return given
    if isinstance(given, numbers.Real) or (isinstance(given, (Tensor, np.ndarray)) and given.ndim == 0):
        return Constant(float(given))
    if isinstance(given, distributions.Distribution):
        return _from_torch(given)
    if _needs_no_parameters(given):
        given = given()
    if isinstance(getattr(given, "dist", None), _SCIPY_KINDS):
        return _from_scipy(given)
    if isinstance(given, _SCIPY_KINDS):
        raise TypeError(f"scipy.stats.{given.name} is not frozen. Call it with its parameters.")
    if isinstance(given, scipy.stats.Normal):
        return Normal(mended(given).mean(), given.standard_deviation())
    if is_random_variable(given):
        variable = RandomVariable(given)
        return Marginal(variable, type(given).__name__, {"law": variable})
    raise TypeError(
        "Expected a marginal such as torchpce.Uniform(0, 1), a frozen SciPy distribution, a torch distribution or a "
        f"number; got {given!r}."
    )


def _needs_no_parameters(given: object) -> bool:
    """Whether it is a SciPy histogram or table of values, which people seldom freeze."""
    if isinstance(given, scipy.stats.rv_histogram):
        return True
    return isinstance(given, _SCIPY_KINDS) and hasattr(given, "xk")


def _from_scipy(frozen: FrozenDistribution) -> Marginal:
    kind = frozen.dist
    parameters = scipy_parameters(frozen)
    if hasattr(kind, "xk"):
        return Discrete(kind.xk + parameters.get("loc", 0), kind.pk)
    if ships_with_scipy(frozen) and kind.name in ("norm", "uniform") and parameters.get("scale") == 0:
        return Constant(parameters.get("loc", 0))

    if ships_with_scipy(frozen):
        marginal = Marginal(frozen, f"scipy.stats.{kind.name}", parameters)
    else:
        marginal = Marginal(frozen, type(kind).__name__, parameters | {"law": kind})
    if isinstance(kind, scipy.stats.rv_discrete):
        return Marginal(_point_masses(marginal), marginal.name, marginal.parameters)
    return marginal


def _point_masses(marginal: Marginal) -> PointMasses:
    """A discrete SciPy distribution as a table of every value whose probability doesn't underflow."""
    shapes = scipy_parameters(marginal.law)
    loc = shapes.pop("loc", 0.0)  # SciPy subtracts it again, and finds no probability where that rounds.
    frozen = marginal.law.dist(**shapes)
    low, high = frozen.support()
    with far_tails():
        median = float(frozen.median())
        reach = math.floor(np.fmin(750 * frozen.std() + 200, _MOST_VALUES / 2))
        first = max(low, median - reach)
        last = min(high, median + reach)
        values = np.arange(first, last + 0.5)
        probabilities = frozen.pmf(values)
    if not probabilities.sum() > 1 - 1e-9:
        raise ValueError(f"{marginal} spreads over more than {_MOST_VALUES:,} values. Use a continuous distribution.")
    kept = probabilities > 1e-280
    return PointMasses(values[kept] + loc, probabilities[kept])


def _from_torch(distribution: distributions.Distribution) -> Marginal:
    if distribution.event_shape or distribution.batch_shape.numel() != 1:
        raise ValueError(f"{distribution} describes several numbers. Give one distribution for each input.")
    if isinstance(distribution, distributions.Categorical):
        return Discrete(np.arange(distribution.probs.numel()), distribution.probs.flatten())
    for kind in type(distribution).__mro__:
        if kind.__module__.startswith("torch.") and kind.__name__ in _SCIPY_TWINS:
            names, twin = _SCIPY_TWINS[kind.__name__]
            arguments = [getattr(distribution, name).item() for name in names.split()]
            return _from_scipy(twin(*arguments))
    try:
        return Marginal(_TorchAdapter(distribution), type(distribution).__name__, {"law": distribution})
    except NotImplementedError:
        raise TypeError(
            f"{distribution} has no cdf or no icdf. Use a SciPy distribution or torchpce.Empirical."
        ) from None


class _TorchAdapter:
    """A torch distribution with ``cdf`` and ``icdf``, under SciPy's names. Its tails end near 1e-16."""

    def __init__(self, distribution: distributions.Distribution) -> None:
        self.distribution = distribution
        self.cdf(self.ppf(0.5))  # Raises NotImplementedError now if either is missing.

    def support(self) -> tuple[float, float]:
        ends = self.ppf([0.0, 1.0])
        low, high = np.nan_to_num(ends, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        if low >= high:  # The quantile at 0 was NaN.
            low = -np.inf
        return low, high

    def mean(self) -> float:
        return self._even_quantiles().mean()

    def std(self) -> float:
        return self._even_quantiles().std()

    def logpdf(self, x: ArrayLike) -> FloatArray:
        return _numpy_values(self.distribution.log_prob, x)

    def cdf(self, x: ArrayLike) -> FloatArray:
        return _numpy_values(self.distribution.cdf, x)

    def sf(self, x: ArrayLike) -> FloatArray:
        return 1 - self.cdf(x)

    def ppf(self, p: ArrayLike) -> FloatArray:
        return _numpy_values(self.distribution.icdf, p)

    def isf(self, p: ArrayLike) -> FloatArray:
        return self.ppf(1 - np.asarray(p))

    def _even_quantiles(self) -> FloatArray:
        count = 2**18
        return self.ppf((np.arange(count) + 0.5) / count)


def _numpy_values(function: Callable[[Tensor], Tensor], argument: ArrayLike) -> FloatArray:
    x = torch.from_numpy(np.array(argument, dtype=float))
    values = function(x.flatten()).double()
    return to_numpy(values).reshape(x.shape)
