"""The usual distributions. Where two parametrisations are common, arguments are keyword-only.

A distribution with no spread (equal bounds, or a standard deviation of 0) is a constant.
"""

import math

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, as_tensor, to_numpy
from torchpce.core.errors import check_number
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.tabulated import PointMasses


class Constant(Marginal):
    """A fixed input. It stays a column of ``X``, and its indices are 0."""

    def __init__(self, value: float) -> None:
        value = check_number("Constant's value", value)
        super().__init__(_point(value), "Constant", {"value": value})


class Normal(Marginal):
    """The normal distribution."""

    def __init__(self, mean: float = 0.0, std: float = 1.0) -> None:
        given = _parameters("Normal", {"mean": mean, "std": std})
        mean = given["mean"]
        std = given["std"]
        frozen = scipy.stats.norm(mean, std) if std else _point(mean)
        super().__init__(frozen, "Normal", given)


class Uniform(Marginal):
    """The uniform distribution between two bounds."""

    def __init__(self, low: float, high: float) -> None:
        low, high = _bounds("Uniform", low, high)
        frozen = scipy.stats.uniform(low, high - low) if low < high else _point(low)
        super().__init__(frozen, "Uniform", {"low": low, "high": high})


class LogUniform(Marginal):
    """The distribution whose logarithm is uniform. The bounds are those of the input itself."""

    def __init__(self, low: float, high: float) -> None:
        low = check_number("LogUniform's low", low, above=0)
        low, high = _bounds("LogUniform", low, high)
        frozen = scipy.stats.loguniform(low, high) if low < high else _point(low)
        super().__init__(frozen, "LogUniform", {"low": low, "high": high})


class LogNormal(Marginal):
    """The lognormal distribution, by its own ``mean`` and ``std``, or by ``mu`` and ``sigma`` of its logarithm."""

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
    ) -> None:
        given = _parameters("LogNormal", {"mean": mean, "std": std}, {"mu": mu, "sigma": sigma})
        if "mean" in given:
            check_number("LogNormal's mean", mean, above=0)
            self.sigma = _lognormal_sigma(given["mean"], given["std"])
            self.mu = math.log(given["mean"]) - self.sigma**2 / 2
        else:
            self.mu = given["mu"]
            self.sigma = given["sigma"]
        if abs(self.mu) + self.sigma * self.sigma > 350:
            raise ValueError(
                f"LogNormal with mu={self.mu:g} and sigma={self.sigma:g} overflows: they describe the "
                "logarithm. For the mean and standard deviation of the input itself, use mean= and std=."
            )
        median = math.exp(self.mu)
        fixed_value = given.get("mean", median)
        frozen = scipy.stats.lognorm(self.sigma, scale=median) if self.sigma else _point(fixed_value)
        super().__init__(frozen, "LogNormal", given)


class Gumbel(Marginal):
    """The distribution of maxima, by ``mean`` and ``std`` or by ``loc`` and ``scale``."""

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        loc: float | None = None,
        scale: float | None = None,
    ) -> None:
        given = _parameters("Gumbel", {"mean": mean, "std": std}, {"loc": loc, "scale": scale})
        if "mean" in given:
            scale = given["std"] * math.sqrt(6) / math.pi
            loc = given["mean"] - np.euler_gamma * scale
        else:
            scale = given["scale"]
            loc = given["loc"]
        frozen = scipy.stats.gumbel_r(loc, scale) if scale else _point(loc)
        super().__init__(frozen, "Gumbel", given)


class Weibull(Marginal):
    """The Weibull distribution, by ``shape`` and ``scale``, or by ``mean`` and ``std``."""

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        given = _parameters("Weibull", {"shape": shape, "scale": scale}, {"mean": mean, "std": std}, positive=True)
        if "shape" in given:
            frozen = scipy.stats.weibull_min(given["shape"], scale=given["scale"])
        elif given["std"]:
            shape, scale = _weibull_shape_and_scale(given["mean"], given["std"])
            frozen = scipy.stats.weibull_min(shape, scale=scale)
        else:
            frozen = _point(given["mean"])
        super().__init__(frozen, "Weibull", given)


class Gamma(Marginal):
    """The gamma distribution, by ``shape`` with ``scale`` or ``rate``, or by ``mean`` and ``std``."""

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        rate: float | None = None,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        given = _parameters(
            "Gamma",
            {"shape": shape, "scale": scale},
            {"shape": shape, "rate": rate},
            {"mean": mean, "std": std},
            positive=True,
        )
        if "scale" in given:
            frozen = scipy.stats.gamma(given["shape"], scale=given["scale"])
        elif "rate" in given:
            frozen = scipy.stats.gamma(given["shape"], scale=1 / given["rate"])
        elif given["std"]:
            shape = (given["mean"] / given["std"]) ** 2
            scale = given["std"] ** 2 / given["mean"]
            frozen = scipy.stats.gamma(shape, scale=scale)
        else:
            frozen = _point(given["mean"])
        super().__init__(frozen, "Gamma", given)


class Exponential(Marginal):
    """The exponential distribution, by ``rate`` or by its inverse, given as ``mean`` or ``scale``."""

    def __init__(self, *, rate: float | None = None, mean: float | None = None, scale: float | None = None) -> None:
        given = _parameters("Exponential", {"rate": rate}, {"mean": mean}, {"scale": scale}, positive=True)
        (value,) = given.values()
        frozen = scipy.stats.expon(scale=1 / value if "rate" in given else value)
        super().__init__(frozen, "Exponential", given)


class Beta(Marginal):
    """The density proportional to ``(x - low)^(alpha - 1) (high - x)^(beta - 1)``."""

    def __init__(self, alpha: float, beta: float, low: float = 0.0, high: float = 1.0) -> None:
        given = _parameters("Beta", {"alpha": alpha, "beta": beta}, positive=True)
        low, high = _bounds("Beta", low, high)
        alpha = given["alpha"]
        beta = given["beta"]
        frozen = scipy.stats.beta(alpha, beta, low, high - low) if low < high else _point(low)
        super().__init__(frozen, "Beta", given | {"low": low, "high": high})


class Triangular(Marginal):
    """The density that rises from ``low`` to ``mode`` and falls to ``high``."""

    def __init__(self, low: float, mode: float, high: float) -> None:
        low, high = _bounds("Triangular", low, high)
        mode = check_number("Triangular's mode", mode)
        if not low <= mode <= high:
            raise ValueError(f"Triangular needs low <= mode <= high; got {low:g}, {mode:g} and {high:g}.")
        width = high - low
        frozen = scipy.stats.triang((mode - low) / width, low, width) if low < high else _point(low)
        super().__init__(frozen, "Triangular", {"low": low, "mode": mode, "high": high}, kinks=[mode])


class TruncatedNormal(Marginal):
    """A normal distribution cut at one or both bounds. ``mean`` and ``std`` are those before the cut."""

    def __init__(self, mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> None:
        given = _parameters("TruncatedNormal", {"mean": mean, "std": std})
        low, high = _bounds("TruncatedNormal", low, high, open_ended=True)
        mean = given["mean"]
        std = given["std"]
        if std and low < high:
            frozen = scipy.stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
        elif std:
            frozen = _point(low)
        elif low <= mean <= high:
            frozen = _point(mean)
        else:
            raise ValueError(f"TruncatedNormal with std 0 needs its mean, {mean:g}, between the bounds.")
        super().__init__(frozen, "TruncatedNormal", given | {"low": low, "high": high})


class Discrete(Marginal):
    """A set of values, equally likely unless ``probabilities`` is given."""

    def __init__(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        x = finite_vector("Discrete's values", values)
        masses = np.full(len(x), 1 / len(x)) if probabilities is None else finite_vector("probabilities", probabilities)
        if len(masses) != len(x):
            raise ValueError(f"Discrete got {len(x)} values but {len(masses)} probabilities.")
        if masses.min() < 0 or abs(masses.sum() - 1) > 0.011:  # Three times 0.33 passes.
            raise ValueError(
                f"Discrete's probabilities must be non-negative and sum to 1; the smallest is {masses.min():g} "
                f"and the sum {masses.sum():g}."
            )
        possible = masses > 0
        distinct, places = np.unique(x[possible], return_inverse=True)
        totals = np.bincount(places, weights=masses[possible]).astype(float)
        frozen = PointMasses(distinct, totals)
        super().__init__(frozen, "Discrete", {"values": x.tolist(), "probabilities": masses.tolist()})


def _point(value: float) -> PointMasses:
    return PointMasses(np.array([value]), np.ones(1))


def _lognormal_sigma(mean: float, std: float) -> float:
    """``sqrt(log(1 + (std / mean)²))``, without overflow."""
    if not std:
        return 0.0
    log_squared_variation = 2 * math.log(std / mean)
    return math.sqrt(np.logaddexp(0, log_squared_variation))


def _weibull_shape_and_scale(mean: float, std: float) -> tuple[float, float]:
    """Solves ``Γ(1 + 2 / shape) / Γ(1 + 1 / shape)² = 1 + (std / mean)²``."""
    log_gamma = scipy.special.gammaln
    target = math.log1p((std / mean) ** 2)

    def mismatch(inverse_shape: float) -> float:
        return log_gamma(1 + 2 * inverse_shape) - 2 * log_gamma(1 + inverse_shape) - target

    inverse_shape = scipy.optimize.brentq(mismatch, 0, 1e3, xtol=1e-18)
    scale = mean * math.exp(-log_gamma(1 + inverse_shape))
    return 1 / inverse_shape, scale


def _parameters(distribution: str, *forms: dict[str, float | None], positive: bool = False) -> dict[str, float]:
    """The one form that was given whole, as floats. Spreads can't be negative.

    With ``positive``, every parameter but ``std`` must be above 0.
    """
    given = {name: value for form in forms for name, value in form.items() if value is not None}
    if not any(form.keys() == given.keys() for form in forms):
        expected = ", or ".join(" and ".join(form) for form in forms)
        got = " and ".join(given) or "nothing"
        raise TypeError(f"{distribution} needs {expected}; got {got}.")
    parameters = {}
    for name, value in given.items():
        above = 0 if positive and name != "std" else None
        least = 0 if name in ("std", "sigma", "scale") else None
        parameters[name] = check_number(f"{distribution}'s {name}", value, above=above, least=least)
    return parameters


def _bounds(distribution: str, low: float, high: float, open_ended: bool = False) -> tuple[float, float]:
    """Checked bounds, as floats. With ``open_ended``, they may be infinite."""
    low = -math.inf if open_ended and low == -math.inf else check_number(f"{distribution}'s low", low)
    high = math.inf if open_ended and high == math.inf else check_number(f"{distribution}'s high", high)
    if low > high:
        raise ValueError(f"{distribution} needs low <= high; got low={low:g} and high={high:g}. Swap the bounds.")
    return low, high


def finite_vector(name: str, values: ArrayLike) -> FloatArray:
    x = to_numpy(as_tensor(values, name))
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise ValueError(f"{name} must be a list of one or more finite numbers.")
    return x
