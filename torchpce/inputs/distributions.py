"""The usual laws. Where two parametrisations are common, arguments are keyword-only.

A law with no spread (equal bounds, or a standard deviation of 0) is a constant.
"""

import math
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from torchpce.core.arrays import as_tensor, to_numpy
from torchpce.core.errors import check_number
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.tabulated import PiecewiseUniformLaw, PointLaw

_MOST_KNOTS = 512


class Constant(Marginal):
    """A fixed input. It stays a column of ``X``, and its indices are 0."""

    def __init__(self, value: float) -> None:
        value = check_number("Constant's value", value)
        super().__init__(_point(value), "Constant", {"value": value})


class Normal(Marginal):
    """The normal law."""

    def __init__(self, mean: float = 0.0, std: float = 1.0) -> None:
        p = _parameters("Normal", {"mean": mean, "std": std})
        law = scipy.stats.norm(p["mean"], p["std"]) if p["std"] else _point(p["mean"])
        super().__init__(law, "Normal", p)


class Uniform(Marginal):
    """The uniform law between two bounds."""

    def __init__(self, low: float, high: float) -> None:
        low, high = _bounds("Uniform", low, high)
        law = scipy.stats.uniform(low, high - low) if low < high else _point(low)
        super().__init__(law, "Uniform", {"low": low, "high": high})


class LogUniform(Marginal):
    """The law whose logarithm is uniform. The bounds are those of the input itself."""

    def __init__(self, low: float, high: float) -> None:
        low, high = _bounds("LogUniform", check_number("LogUniform's low", low, above=0), high)
        law = scipy.stats.loguniform(low, high) if low < high else _point(low)
        super().__init__(law, "LogUniform", {"low": low, "high": high})


class LogNormal(Marginal):
    """By the ``mean`` and ``std`` of the input, or by ``mu`` and ``sigma``, those of its logarithm."""

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
    ) -> None:
        p = _parameters("LogNormal", {"mean": mean, "std": std}, {"mu": mu, "sigma": sigma})
        if "mean" in p:
            check_number("LogNormal's mean", mean, above=0)
            self.sigma = math.sqrt(np.logaddexp(0, 2 * math.log(p["std"] / p["mean"]))) if std else 0.0
            self.mu = math.log(p["mean"]) - self.sigma**2 / 2
        else:
            self.mu, self.sigma = p["mu"], p["sigma"]
        if abs(self.mu) + self.sigma * self.sigma > 350:
            raise ValueError(
                f"LogNormal with mu={self.mu:g} and sigma={self.sigma:g} overflows: they describe the "
                "logarithm. For the mean and deviation of the input itself, use mean= and std=."
            )
        median = math.exp(self.mu)
        law = scipy.stats.lognorm(self.sigma, scale=median) if self.sigma else _point(p.get("mean", median))
        super().__init__(law, "LogNormal", p)


class Gumbel(Marginal):
    """The law of maxima, by ``mean`` and ``std`` or by ``loc`` and ``scale``."""

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        loc: float | None = None,
        scale: float | None = None,
    ) -> None:
        p = _parameters("Gumbel", {"mean": mean, "std": std}, {"loc": loc, "scale": scale})
        width = p["std"] * math.sqrt(6) / math.pi if "std" in p else p["scale"]
        mode = p["mean"] - np.euler_gamma * width if "mean" in p else p["loc"]
        super().__init__(scipy.stats.gumbel_r(mode, width) if width else _point(mode), "Gumbel", p)


class Weibull(Marginal):
    """By ``shape`` and ``scale``, or by ``mean`` and ``std``."""

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        forms = {"shape": shape, "scale": scale}, {"mean": mean, "std": std}
        p = _parameters("Weibull", *forms, positive=True)
        if "shape" in p:
            law = scipy.stats.weibull_min(p["shape"], scale=p["scale"])
        elif p["std"]:
            target, log_gamma = math.log1p((p["std"] / p["mean"]) ** 2), scipy.special.gammaln
            inverse = scipy.optimize.brentq(
                lambda s: log_gamma(1 + 2 * s) - 2 * log_gamma(1 + s) - target, 0, 1e3, xtol=1e-18
            )
            law = scipy.stats.weibull_min(1 / inverse, scale=p["mean"] * math.exp(-log_gamma(1 + inverse)))
        else:
            law = _point(p["mean"])
        super().__init__(law, "Weibull", p)


class Gamma(Marginal):
    """By ``shape`` with ``scale`` or ``rate``, or by ``mean`` and ``std``."""

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        rate: float | None = None,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        forms = {"shape": shape, "scale": scale}, {"shape": shape, "rate": rate}, {"mean": mean, "std": std}
        p = _parameters("Gamma", *forms, positive=True)
        if "shape" in p:
            law = scipy.stats.gamma(p["shape"], scale=p.get("scale") or 1 / p["rate"])
        elif p["std"]:
            law = scipy.stats.gamma((p["mean"] / p["std"]) ** 2, scale=p["std"] ** 2 / p["mean"])
        else:
            law = _point(p["mean"])
        super().__init__(law, "Gamma", p)


class Exponential(Marginal):
    """By ``rate``, or by its inverse, given as ``mean`` or ``scale``."""

    def __init__(self, *, rate: float | None = None, mean: float | None = None, scale: float | None = None) -> None:
        p = _parameters("Exponential", {"rate": rate}, {"mean": mean}, {"scale": scale}, positive=True)
        law = scipy.stats.expon(scale=p.get("mean") or p.get("scale") or 1 / p["rate"])
        super().__init__(law, "Exponential", p)


class Beta(Marginal):
    """The density proportional to ``(x - low)^(alpha - 1) (high - x)^(beta - 1)``."""

    def __init__(self, alpha: float, beta: float, low: float = 0.0, high: float = 1.0) -> None:
        p = _parameters("Beta", {"alpha": alpha, "beta": beta}, positive=True)
        low, high = _bounds("Beta", low, high)
        law = scipy.stats.beta(p["alpha"], p["beta"], low, high - low) if low < high else _point(low)
        super().__init__(law, "Beta", p | {"low": low, "high": high})


class Triangular(Marginal):
    """The density that rises from ``low`` to ``mode`` and falls to ``high``."""

    def __init__(self, low: float, mode: float, high: float) -> None:
        low, high = _bounds("Triangular", low, high)
        mode = check_number("Triangular's mode", mode)
        if not low <= mode <= high:
            raise ValueError(f"Triangular needs low <= mode <= high; got {low:g}, {mode:g} and {high:g}.")
        law = scipy.stats.triang((mode - low) / (high - low), low, high - low) if low < high else _point(low)
        super().__init__(law, "Triangular", {"low": low, "mode": mode, "high": high}, kinks=[mode])


class TruncatedNormal(Marginal):
    """A normal law cut at one or both bounds. ``mean`` and ``std`` are those of the law before the cut."""

    def __init__(self, mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> None:
        p = _parameters("TruncatedNormal", {"mean": mean, "std": std})
        low, high = _bounds("TruncatedNormal", low, high, open_ended=True)
        mean, std = p["mean"], p["std"]
        if std and low < high:
            law = scipy.stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
        elif std or low <= mean <= high:
            law = _point(low if std else mean)
        else:
            raise ValueError(f"TruncatedNormal with std 0 needs its mean, {mean:g}, between the bounds.")
        super().__init__(law, "TruncatedNormal", p | {"low": low, "high": high})


class Discrete(Marginal):
    """A set of values, equally likely unless ``probabilities`` is given."""

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        x = _vector("Discrete's values", values)
        p = np.full(len(x), 1 / len(x)) if probabilities is None else _vector("probabilities", probabilities)
        if len(p) != len(x):
            raise ValueError(f"Discrete got {len(x)} values but {len(p)} probabilities.")
        if p.min() < 0 or abs(p.sum() - 1) > 0.011:  # Three times 0.33 passes.
            raise ValueError(
                f"Discrete's probabilities must be non-negative and sum to 1; the smallest is {p.min():g} "
                f"and the sum {p.sum():g}."
            )
        distinct, inverse = np.unique(x[p > 0], return_inverse=True)
        law = PointLaw(distinct, np.bincount(inverse, p[p > 0]))
        super().__init__(law, "Discrete", {"values": x.tolist(), "probabilities": p.tolist()})


class Empirical(Marginal):
    """A continuous law from a sample.

    Its distribution function joins the sample's mid-ranks by straight lines, and reaches half a mean
    spacing beyond the extremes.
    """

    def __init__(self, values: Any) -> None:
        x = _vector("Empirical's values", values)
        knots, counts = np.unique(x, return_counts=True)
        if len(knots) == 1:
            super().__init__(_point(knots[0]), "Empirical", {"values": x.tolist()})
            return
        levels = (counts.cumsum() - counts / 2) / len(x)
        margin = (knots[-1] - knots[0]) / (len(knots) - 1) / 2
        # A large sample is thinned in its middle, where straight lines lose the least.
        kept = (1 - np.cos(np.linspace(0, np.pi, _MOST_KNOTS))) / 2 * (len(knots) - 1)
        kept = np.unique(kept.round().astype(int)) if len(knots) > _MOST_KNOTS else np.arange(len(knots))
        knots = np.concatenate([[knots[0] - margin], knots[kept], [knots[-1] + margin]])
        law = PiecewiseUniformLaw(knots, np.concatenate([[0], levels[kept], [1]]))
        super().__init__(law, "Empirical", {"values": x.tolist()}, kinks=knots[1:-1])


def _point(value: float) -> PointLaw:
    return PointLaw(np.array([value]), np.ones(1))


def _parameters(law: str, *forms: dict[str, float | None], positive: bool = False) -> dict[str, float]:
    """The one form that was given whole, as floats. Spreads can't be negative."""
    given = {name: value for form in forms for name, value in form.items() if value is not None}
    if not any(form.keys() == given.keys() for form in forms):
        expected = ", or ".join(" and ".join(form) for form in forms)
        raise TypeError(f"{law} needs {expected}; got {' and '.join(given) or 'nothing'}.")
    return {
        name: check_number(
            f"{law}'s {name}",
            value,
            above=0 if positive and name != "std" else None,
            least=0 if name in ("std", "sigma", "scale") else None,
        )
        for name, value in given.items()
    }


def _bounds(law: str, low: float, high: float, open_ended: bool = False) -> tuple[float, float]:
    low = -math.inf if open_ended and low == -math.inf else check_number(f"{law}'s low", low)
    high = math.inf if open_ended and high == math.inf else check_number(f"{law}'s high", high)
    if low > high:
        raise ValueError(f"{law} needs low <= high; got low={low:g} and high={high:g}. Swap the bounds.")
    return low, high


def _vector(name: str, values: Any) -> np.ndarray:
    x = to_numpy(as_tensor(values, name))
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise ValueError(f"{name} must be a list of one or more finite numbers.")
    return x
