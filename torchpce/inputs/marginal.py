"""``Marginal``: one input's law, and the polynomials that suit it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, in_kind, to_numpy
from torchpce.inputs.normal_scores import LAST_SCORE, NormalScores, far_tails, quantile_at_score
from torchpce.inputs.tabulated import PointLaw
from torchpce.polynomials import Family, Hermite, Jacobi, Laguerre, Legendre, NumericalFamily

FAMILIES = ("auto", "native", "hermite", "legendre")


@dataclass(frozen=True)
class Germ:
    """The variable that an input's polynomials act on.

    It is ``(x - shift) / scale`` on the ``"linear"`` route and ``(log(x - origin) - shift) / scale`` on the
    ``"log"`` route. The ``"normal"`` route is ``Φ⁻¹(F(x))``, and the ``"uniform"`` route ``2 F(x) - 1``.
    """

    family: Family
    route: Literal["linear", "log", "normal", "uniform"]
    shift: float = 0.0
    scale: float = 1.0
    origin: float = 0.0


class Marginal:
    """The law of one input. Immutable.

    Args:
        law: A frozen SciPy law, or an object with the same methods.
        name: What the law is called in messages.
        parameters: Its parameters, in the form that the user gave them.
        kinks: Values at which the density is not smooth, which splines and quadrature must not straddle.
    """

    def __init__(self, law: Any, name: str, parameters: dict[str, Any], kinks: Any = ()) -> None:
        self.law, self.name, self.parameters = law, name, parameters
        self._kinks = np.asarray(kinks, dtype=float)
        self._germs: dict[str, Germ] = {}
        with far_tails():
            low, high = law.support()
        if np.ndim(low) or not low <= high:
            raise ValueError(f"{self} is not a valid law of one number. Check its parameters.")
        self.support = (float(low), float(high))

    @property
    def mean(self) -> float:
        """The law's mean."""
        return float(self.law.mean())

    @property
    def std(self) -> float:
        """The law's standard deviation."""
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
        return isinstance(self.law, PointLaw)

    def cdf(self, x: Any) -> Any:
        """The distribution function. Not differentiable: see ``Inputs.to_germ`` for a map that is."""
        return self._call(self.law.cdf, x)

    def icdf(self, p: Any) -> Any:
        """The quantile function. Not differentiable: see ``Inputs.from_germ`` for a map that is."""
        return self._call(self.law.ppf, p)

    @cached_property
    def scores(self) -> NormalScores:
        """The tabulated map to normal scores, for a continuous law."""
        return NormalScores(self.law, self._kinks)

    @cached_property
    def landmarks(self) -> dict[int, float]:
        """The values at normal scores of ±1, ±6 and ±12."""
        z = np.array([-12, -6, -1, 1, 6, 12])
        x = quantile_at_score(self.law, z.astype(float))
        return dict(zip(z.tolist(), np.where(np.isnan(x), np.repeat(self.support, 3), x).tolist(), strict=True))

    def germ(self, family: str = "auto") -> Germ:
        """The germ for one of ``FAMILIES``.

        ``"native"`` is the law's own polynomials in ``x``. ``"auto"`` is the same, except that a lognormal or
        log-uniform law uses ``log x``, and a law with heavier than exponential tails its normal scores.
        """
        if family not in self._germs:
            self._germs[family] = self._make_germ(family)
        return self._germs[family]

    def _make_germ(self, family: str) -> Germ:
        if self.is_discrete:
            if family not in ("auto", "native") and not self.is_constant:
                raise ValueError(f"{self} is discrete, so it can only use its own polynomials, not {family}.")
            return self._numerical_germ(self.law.values, self.law.probabilities)
        classical = _classical_germ(self.law)
        if family in ("hermite", "legendre"):
            wanted = Germ(Hermite(), "normal") if family == "hermite" else Germ(Legendre(), "uniform")
            return classical if classical and classical.family == wanted.family else wanted
        if classical and (family == "auto" or classical.route == "linear"):
            return classical
        if not self._heavy_tailed():
            return self._numerical_germ(*self._quadrature())
        if family == "native":
            raise ValueError(f'{self} has tails too heavy for polynomials of its own. Use "hermite" for it.')
        return Germ(Hermite(), "normal")

    def _heavy_tailed(self) -> bool:
        """Whether a tail is heavier than exponential, so that polynomials in ``x`` are not complete."""
        for sign, bound in zip((-1, 1), self.support, strict=True):
            # Equal steps of log probability, which an exponential tail covers in equal steps of x.
            z = -sign * scipy.special.ndtri(np.array([1e-5, 1e-9, 1e-13]))
            with far_tails():
                near, far = np.abs(np.diff(quantile_at_score(self.law, z)))
            if math.isinf(bound) and not far <= 1.1 * near < math.inf:
                return True
        return False

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """A composite Gauss rule over normal scores, which resolves tails and singular bounds alike."""
        edges = np.concatenate([np.arange(0, 6, 1 / 8), np.arange(6, LAST_SCORE, 1 / 2)])
        edges = np.unique(np.concatenate([-edges, edges, scipy.special.ndtri(self.law.cdf(self._kinks))]))
        edges = edges[np.isfinite(edges)]
        nodes, weights = scipy.special.roots_legendre(12)
        half = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half * (nodes + 1)).ravel()
        x, w = quantile_at_score(self.law, z), (half * weights).ravel() * np.exp(-(z**2) / 2)
        # Some laws return nonsense far out. No tail that is light enough to come here passes this reach.
        keep = np.abs(x - self.landmarks[1]) <= 1e4 * (self.landmarks[6] - self.landmarks[-6])
        return x[keep], w[keep]

    @staticmethod
    def _numerical_germ(x: np.ndarray, weights: np.ndarray) -> Germ:
        points = PointLaw(x, weights)
        mean, std = float(points.mean()), float(points.std())
        return Germ(NumericalFamily((x - mean) / (std or 1), weights), "linear", mean, std)

    @staticmethod
    def _call(function: Any, values: Any) -> Any:
        x = as_tensor(values, "The argument")
        result = torch.as_tensor(np.asarray(function(to_numpy(x)), dtype=float), device=x.device)
        return in_kind(result, isinstance(values, Tensor))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Marginal":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Marginal) and (self.name, self.parameters) == (other.name, other.parameters)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, list):
                return f"{value:.6g}" if isinstance(value, float) else str(value)
            return f"[{', '.join(map(show, value))}]" if len(value) <= 8 else f"<{len(value)} values>"

        return f"{self.name}({', '.join(f'{k}={show(v)}' for k, v in self.parameters.items())})"


def scipy_parameters(law: Any) -> dict[str, Any]:
    """The arguments that a SciPy law was frozen with, by name."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, law.args, strict=False)) | law.kwds
    return {name: np.asarray(value, dtype=float).tolist() for name, value in given.items()}


def _classical_germ(law: Any) -> Germ | None:
    """The Wiener-Askey family of a SciPy law, if it has one."""
    if not hasattr(law, "dist"):
        return None
    p = {"loc": 0.0, "scale": 1.0} | scipy_parameters(law)
    loc, scale = p["loc"], p["scale"]
    match law.dist.name:
        case "norm":
            return Germ(Hermite(), "linear", loc, scale)
        case "lognorm":
            return Germ(Hermite(), "log", math.log(scale), p["s"], loc)
        case "uniform":
            return Germ(Legendre(), "linear", loc + scale / 2, scale / 2)
        case "loguniform" | "reciprocal":
            low, high = math.log(scale * p["a"]), math.log(scale * p["b"])
            return Germ(Legendre(), "log", (low + high) / 2, (high - low) / 2, loc)
        case "gamma" | "erlang" | "expon":
            return Germ(Laguerre(p.get("a", 1.0) - 1), "linear", loc, scale)
        case "chi2":
            return Germ(Laguerre(p["df"] / 2 - 1), "linear", loc, 2 * scale)
        case "beta":
            return Germ(Jacobi(p["b"] - 1, p["a"] - 1), "linear", loc + scale / 2, scale / 2)
    return None
