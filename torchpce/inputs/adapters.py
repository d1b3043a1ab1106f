"""Marginals from plain numbers, SciPy laws and torch distributions."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor, distributions

from torchpce.core.arrays import to_numpy
from torchpce.inputs.distributions import Constant, Discrete, Normal
from torchpce.inputs.marginal import Marginal, scipy_parameters
from torchpce.inputs.normal_scores import far_tails
from torchpce.inputs.tabulated import PointLaw

_MOST_VALUES = 200_000

# Each torch law that SciPy also has: its parameters' names, and the same law from their values.
_SCIPY_TWINS: dict[str, tuple[str, Callable[..., Any]]] = {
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


def as_marginal(law: Any) -> Marginal:
    """Any accepted description of one input as a ``Marginal``."""
    if isinstance(law, Marginal):
        return law
    if isinstance(law, numbers.Real) or (isinstance(law, (Tensor, np.ndarray)) and law.ndim == 0):
        return Constant(float(law))
    if isinstance(law, distributions.Distribution):
        return _from_torch(law)
    generic = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
    if isinstance(law, scipy.stats.rv_histogram) or (isinstance(law, generic) and hasattr(law, "xk")):
        law = law()
    if isinstance(getattr(law, "dist", None), generic):
        return _from_scipy(law)
    if isinstance(law, generic):
        raise TypeError(f"scipy.stats.{law.name} is not frozen. Call it with its parameters.")
    if isinstance(law, scipy.stats.Normal):  # SciPy would unpickle it as the standard normal law.
        return Normal(law.mean(), law.standard_deviation())
    if hasattr(law, "iccdf") and hasattr(law, "logpdf") and not isinstance(law, type):
        return Marginal(_RandomVariableLaw(law), type(law).__name__, {"law": law})
    raise TypeError(
        "Expected a marginal such as torchpce.Uniform(0, 1), a frozen SciPy law, a torch distribution or a "
        f"number; got {law!r}."
    )


def _from_scipy(law: Any) -> Marginal:
    parameters = scipy_parameters(law)
    if hasattr(law.dist, "xk"):
        return Discrete(law.dist.xk + parameters.get("loc", 0), law.dist.pk)
    if law.dist.name in ("norm", "uniform") and parameters.get("scale") == 0:
        return Constant(parameters.get("loc", 0))
    name = f"scipy.stats.{law.dist.name}"
    if type(getattr(scipy.stats, law.dist.name, None)) is not type(law.dist):
        name, parameters = type(law.dist).__name__, parameters | {"law": law.dist}
    marginal = Marginal(law, name, parameters)
    if not isinstance(law.dist, scipy.stats.rv_discrete):
        return marginal
    with far_tails():
        (low, high), median = marginal.support, float(law.median())
        reach = math.floor(np.fmin(750 * law.std() + 200, _MOST_VALUES / 2))
        values = np.arange(max(low, median - reach), min(high, median + reach) + 0.5)
        probabilities = law.pmf(values)
    if not probabilities.sum() > 1 - 1e-9:
        raise ValueError(f"{marginal} spreads over more than {_MOST_VALUES:,} values. Use a continuous law.")
    kept = probabilities > 1e-280
    return Marginal(PointLaw(values[kept], probabilities[kept]), name, parameters)


def _from_torch(law: distributions.Distribution) -> Marginal:
    if law.event_shape or law.batch_shape.numel() != 1:
        raise ValueError(f"{law} describes several numbers. Give one law for each input.")
    if isinstance(law, distributions.Categorical):
        return Discrete(np.arange(law.probs.numel()), law.probs.flatten())
    for kind in type(law).__mro__:
        if kind.__module__.startswith("torch.") and kind.__name__ in _SCIPY_TWINS:
            names, twin = _SCIPY_TWINS[kind.__name__]
            return _from_scipy(twin(*(getattr(law, name).item() for name in names.split())))
    try:
        return Marginal(_TorchLaw(law), type(law).__name__, {"law": law})
    except NotImplementedError:
        raise TypeError(f"{law} has no cdf or no icdf. Use a SciPy law or torchpce.Empirical.") from None


class _RandomVariableLaw:
    """One of SciPy's newer random variables, such as ``scipy.stats.Normal()``, under the older names."""

    def __init__(self, variable: Any) -> None:
        if variable.pmf(variable.median()) > 0 if hasattr(variable, "pmf") else False:
            raise TypeError(f"{variable} is discrete. Give it as a frozen law, such as scipy.stats.binom(5, 0.5).")
        self.support, self.mean, self.std = variable.support, variable.mean, variable.standard_deviation
        self.cdf, self.sf, self.logpdf = variable.cdf, variable.ccdf, variable.logpdf
        self.ppf, self.isf = variable.icdf, variable.iccdf


class _TorchLaw:
    """A torch distribution with ``cdf`` and ``icdf``, under SciPy's names. Its tails end near 1e-16."""

    def __init__(self, law: distributions.Distribution) -> None:
        self.law = law
        self.cdf(self.ppf(0.5))

    def _apply(self, method: str, values: Any) -> np.ndarray:
        x = torch.as_tensor(np.asarray(values, dtype=float))
        return to_numpy(getattr(self.law, method)(x.flatten()).double()).reshape(x.shape)

    def _sample(self) -> np.ndarray:
        return self.ppf((np.arange(2**18) + 0.5) / 2**18)

    def support(self) -> tuple[float, float]:
        low, high = np.nan_to_num(self.ppf([0.0, 1.0]), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return (low if low < high else -np.inf), high

    def mean(self) -> float:
        return self._sample().mean()

    def std(self) -> float:
        return self._sample().std()

    def logpdf(self, x: Any) -> np.ndarray:
        return self._apply("log_prob", x)

    def cdf(self, x: Any) -> np.ndarray:
        return self._apply("cdf", x)

    def sf(self, x: Any) -> np.ndarray:
        return 1 - self.cdf(x)

    def ppf(self, p: Any) -> np.ndarray:
        return self._apply("icdf", p)

    def isf(self, p: Any) -> np.ndarray:
        return self.ppf(1 - np.asarray(p))
