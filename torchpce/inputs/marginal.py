"""``Marginal``: one input's distribution, and the polynomials that suit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
import scipy.special
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import FloatArray, Result, as_tensor, in_kind, to_numpy
from torchpce.core.modes import cached_property
from torchpce.inputs.frozen import FrozenDistribution, far_tails, quantile_at_score, scipy_parameters, ships_with_scipy
from torchpce.inputs.normal_scores import LAST_SCORE, NormalScores
from torchpce.inputs.tabulated import PointMasses
from torchpce.polynomials import Family, Hermite, Jacobi, Laguerre, Legendre, NumericalFamily

FAMILIES = ("auto", "native", "hermite", "legendre")

Route = Literal["linear", "log", "normal", "uniform"]


@dataclass(frozen=True)
class Germ:
    """The variable that an input's polynomials act on.

    It is ``(x - shift) / scale`` on the ``"linear"`` route and ``(log(x - origin) - shift) / scale`` on the
    ``"log"`` route. The ``"normal"`` route is ``Φ⁻¹(F(x))``, and the ``"uniform"`` route ``2 F(x) - 1``.
    """

    family: Family
    route: Route
    shift: float = 0.0
    scale: float = 1.0
    origin: float = 0.0


class Marginal:
    """The distribution of one input. Immutable.

    Args:
        law: A frozen SciPy distribution, or an object with the same methods.
        name: What the distribution is called in messages.
        parameters: Its parameters, in the form that the user gave them.
        kinks: Values at which the density is not smooth, which splines and quadrature must not straddle.

    Attributes:
        parameters: A dict of the parameters, such as ``{"low": 0.0, "high": 1.0}``.
        support: The least and the greatest value, which may be infinite.
    """

    def __init__(self, law: Any, name: str, parameters: dict[str, Any], kinks: ArrayLike = ()) -> None:
        self.law: FrozenDistribution = law
        self.name = name
        self.parameters = parameters
        self._kinks = np.asarray(kinks, dtype=float)
        self._germs: dict[str, Germ] = {}
        with far_tails():
            low, high = law.support()
        if np.ndim(low) or not low <= high:
            raise ValueError(f"{self} is not a valid distribution of one number. Check its parameters.")
        self.support = (float(low), float(high))

    @property
    def mean(self) -> float:
        """The distribution's mean."""
        return float(self.law.mean())

    @property
    def std(self) -> float:
        """The distribution's standard deviation."""
        return float(self.law.std())

    @property
    def is_constant(self) -> bool:
        """Whether the input has one value only."""
        return self.support[0] == self.support[1]

    @property
    def is_bounded(self) -> bool:
        """Whether both ends of the support are finite."""
        return self.support[1] - self.support[0] < math.inf

    @property
    def is_discrete(self) -> bool:
        """Whether the input takes separate values. A constant does."""
        return isinstance(self.law, PointMasses)

    @property
    def suits_normal_germ(self) -> bool:
        """Whether a smooth function of it is smooth in its normal scores. Those send a bound to infinity."""
        classical = None if self.is_discrete else _wiener_askey_germ(self.law)
        return self.support == (-math.inf, math.inf) or (classical is not None and classical.family == Hermite())

    def levels(self, x: FloatArray) -> FloatArray:
        """The distribution function at ``(n,)`` values, which is uniform for a sample of a continuous input."""
        return self.law.cdf(x)

    def from_scores(self, scores: Tensor) -> Tensor:
        """The values of a continuous input at normal scores."""
        return self.scores.inverse(scores)

    @overload
    def cdf(self, x: Tensor) -> Tensor: ...
    @overload
    def cdf(self, x: Any) -> FloatArray: ...
    def cdf(self, x: Any) -> Result:
        """The distribution function. Not differentiable: see ``Inputs.to_germ`` for a map that is."""
        return _values_in_kind(self.law.cdf, x)

    @overload
    def icdf(self, p: Tensor) -> Tensor: ...
    @overload
    def icdf(self, p: Any) -> FloatArray: ...
    def icdf(self, p: Any) -> Result:
        """The quantile function. Not differentiable: see ``Inputs.from_germ`` for a map that is."""
        return _values_in_kind(self.law.ppf, p)

    @cached_property
    def scores(self) -> NormalScores:
        """The tabulated map to normal scores, for a continuous distribution."""
        return NormalScores(self.law, self._kinks)

    @cached_property
    def landmarks(self) -> dict[int, float]:
        """The values at normal scores of ±1, ±6 and ±12."""
        scores = [-12, -6, -1, 1, 6, 12]
        quantiles = quantile_at_score(self.law, np.array(scores, dtype=float))
        bounds = np.repeat(self.support, 3)
        values = np.where(np.isnan(quantiles), bounds, quantiles)
        return dict(zip(scores, values.tolist(), strict=True))

    def germ(self, family: str = "auto") -> Germ:
        """The germ for one of ``FAMILIES``.

        ``"native"`` is the distribution's own polynomials in ``x``. ``"auto"`` is the same, except that a lognormal or
        log-uniform distribution uses ``log x``, and one with heavier than exponential tails its normal scores.
        """
        if family not in self._germs:
            self._germs[family] = self._new_germ(family)
        return self._germs[family]

    def _new_germ(self, family: str) -> Germ:
        if self.is_discrete:
            if family not in ("auto", "native") and not self.is_constant:
                raise ValueError(f"{self} is discrete, so it can only use its own polynomials, not {family}.")
            return _numerical_germ(self.law.values, self.law.probabilities)

        classical = _wiener_askey_germ(self.law)
        if family in ("hermite", "legendre"):
            mapped = Germ(Hermite(), "normal") if family == "hermite" else Germ(Legendre(), "uniform")
            if classical is not None and classical.family == mapped.family:
                return classical
            return mapped
        if classical is not None and (family == "auto" or classical.route == "linear"):
            return classical
        if not self._is_heavy_tailed():
            nodes, weights = self._quadrature()
            return _numerical_germ(nodes, weights)
        if family == "native":
            raise ValueError(f'{self} has tails too heavy for polynomials of its own. Use "hermite" for it.')
        return Germ(Hermite(), "normal")

    def _is_heavy_tailed(self) -> bool:
        """Whether a tail is heavier than exponential, so that polynomials in ``x`` are not complete."""
        # Equal steps of log probability, which an exponential tail covers in equal steps of x.
        lower_scores = scipy.special.ndtri(np.array([1e-5, 1e-9, 1e-13]))
        for scores, bound in zip((lower_scores, -lower_scores), self.support, strict=True):
            with far_tails():
                near_step, far_step = np.abs(np.diff(quantile_at_score(self.law, scores)))
            is_light = far_step <= 1.1 * near_step < math.inf
            if math.isinf(bound) and not is_light:
                return True
        return False

    def _quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Nodes and weights of a composite Gauss rule over normal scores, which resolves tails and singular bounds."""
        upper_edges = np.concatenate([np.arange(0, 6, 1 / 8), np.arange(6, LAST_SCORE, 1 / 2)])
        kink_scores = scipy.special.ndtri(self.law.cdf(self._kinks))
        edges = np.unique(np.concatenate([-upper_edges, upper_edges, kink_scores]))
        edges = edges[np.isfinite(edges)]

        unit_nodes, unit_weights = scipy.special.roots_legendre(12)
        half_widths = np.diff(edges)[:, None] / 2
        scores = (edges[:-1, None] + half_widths * (unit_nodes + 1)).ravel()
        nodes = quantile_at_score(self.law, scores)
        weights = (half_widths * unit_weights).ravel() * np.exp(-(scores**2) / 2)

        # Some distributions return nonsense far out. No tail that is light enough to come here passes this reach.
        reach = 1e4 * (self.landmarks[6] - self.landmarks[-6])
        sensible = np.abs(nodes - self.landmarks[1]) <= reach
        return nodes[sensible], weights[sensible]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Marginal":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Marginal) and self.name == other.name and self.parameters == other.parameters

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_short_text(value)}" for name, value in self.parameters.items())
        return f"{self.name}({arguments})"


def _short_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, list):
        return str(value)
    if len(value) > 8:
        return f"<{len(value)} values>"
    return f"[{', '.join(map(_short_text, value))}]"


def _values_in_kind(function: Callable[[FloatArray], FloatArray], argument: object) -> Result:
    """A NumPy function's values: a tensor on the same device for a tensor, and NumPy for anything else."""
    x = as_tensor(argument, "The argument")
    values = np.asarray(function(to_numpy(x)), dtype=float)
    return in_kind(torch.as_tensor(values, device=x.device), isinstance(argument, Tensor))


def _numerical_germ(nodes: FloatArray, weights: FloatArray) -> Germ:
    """The standardised variable of some weighted points, with polynomials that are orthonormal on them."""
    points = PointMasses(nodes, weights)
    mean = points.mean()
    std = points.std()
    standardised = (nodes - mean) / (std or 1)
    return Germ(NumericalFamily(standardised, weights), "linear", shift=mean, scale=std)


def _wiener_askey_germ(distribution: FrozenDistribution) -> Germ | None:
    """The classical polynomials of a SciPy distribution, if it has any."""
    if not ships_with_scipy(distribution):
        return None
    parameters = scipy_parameters(distribution)
    loc = parameters.get("loc", 0.0)
    scale = parameters.get("scale", 1.0)
    match distribution.dist.name:
        case "norm":
            return Germ(Hermite(), "linear", shift=loc, scale=scale)
        case "lognorm":
            return Germ(Hermite(), "log", shift=math.log(scale), scale=parameters["s"], origin=loc)
        case "uniform":
            return Germ(Legendre(), "linear", shift=loc + scale / 2, scale=scale / 2)
        case "loguniform" | "reciprocal":
            low = math.log(scale * parameters["a"])
            high = math.log(scale * parameters["b"])
            return Germ(Legendre(), "log", shift=(low + high) / 2, scale=(high - low) / 2, origin=loc)
        case "gamma" | "erlang" | "expon":
            return Germ(Laguerre(parameters.get("a", 1.0) - 1), "linear", shift=loc, scale=scale)
        case "chi2":
            return Germ(Laguerre(parameters["df"] / 2 - 1), "linear", shift=loc, scale=2 * scale)
        case "beta":
            family = Jacobi(parameters["b"] - 1, parameters["a"] - 1)
            return Germ(family, "linear", shift=loc + scale / 2, scale=scale / 2)
    return None
