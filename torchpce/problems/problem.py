"""``Problem``: a reference simulator with its inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, Result, holds_tensors, in_kind
from torchpce.inputs import Inputs
from torchpce.polynomials import gauss_rule

#: A coefficient, and a function of each input that the term depends on, by column.
Term = tuple[float, Mapping[int, Callable[[Tensor], Tensor]]]


@dataclass(frozen=True)
class Exact:
    """An output's true statistics. ``first`` and ``total`` are ``(d,)`` Sobol' indices."""

    mean: float
    variance: float
    first: FloatArray
    total: FloatArray

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance)


@dataclass(frozen=True)
class Problem:
    """A simulator from ``(n, d)`` values to ``(n,)`` or ``(n, m)`` outputs. Call it. ``exact`` may be ``None``."""

    name: str
    inputs: Inputs
    function: Callable[[Tensor], Tensor]
    exact: Exact | None = None

    @overload
    def __call__(self, X: Tensor) -> Tensor: ...
    @overload
    def __call__(self, X: Any) -> FloatArray: ...
    def __call__(self, X: Any) -> Result:
        y = self.function(self.inputs.columns(X))
        return in_kind(y, holds_tensors(X))


if TYPE_CHECKING:

    @dataclass(frozen=True)
    class ExactProblem(Problem):
        """Tells a type checker that a problem's ``exact`` is not ``None``."""

        exact: Exact

else:
    ExactProblem = Problem


def sum_of_products(name: str, inputs: Inputs, terms: Sequence[Term]) -> ExactProblem:
    """The problem ``y = Σ_t c_t Π_i g_ti(x_i)``, whose statistics need only integrals over one input."""
    return ExactProblem(name, inputs, partial(_sum_of_terms, terms), _exact_statistics(inputs, terms))


def _sum_of_terms(terms: Sequence[Term], X: Tensor) -> Tensor:
    y = torch.zeros_like(X[..., 0])
    for coefficient, factors in terms:
        values = (factor(X[..., i]) for i, factor in factors.items())
        y = y + math.prod(values, start=coefficient)
    return y


def _exact_statistics(inputs: Inputs, terms: Sequence[Term]) -> Exact:
    coefficients = torch.tensor([coefficient for coefficient, _ in terms], dtype=torch.float64, device="cpu")
    means, covariances = _factor_moments(inputs, terms)
    # (d, terms, terms): E[g_s] E[g_t] and E[g_s g_t] in each input.
    products_of_means = means[:, :, None] * means[:, None, :]
    means_of_products = products_of_means + covariances
    term_covariance = means_of_products.prod(dim=0) - products_of_means.prod(dim=0)
    variance = coefficients @ term_covariance @ coefficients

    def indices(moments: Tensor) -> FloatArray:
        """Each input's share of the variance, when the other inputs enter through these moments."""
        others = [torch.cat([moments[:i], moments[i + 1 :]]).prod(dim=0) for i in range(len(inputs))]
        partial_variances = (covariances * torch.stack(others)) @ coefficients @ coefficients
        return (partial_variances / variance).numpy()

    return Exact(
        mean=float(means.prod(dim=0) @ coefficients),
        variance=float(variance),
        first=indices(products_of_means),
        total=indices(means_of_products),
    )


def _factor_moments(inputs: Inputs, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """``(d, terms)`` means and ``(d, terms, terms)`` covariances of the factors, by Gauss quadrature."""
    rules = [gauss_rule(family, min(64, family.max_degree + 1)) for family in inputs.families]
    germ_nodes = torch.stack([nodes for nodes, _ in rules], dim=1)
    nodes = inputs.from_germ(germ_nodes)
    weights = torch.stack([weights for _, weights in rules])[:, None]
    values = torch.ones(len(inputs), len(terms), len(nodes), dtype=torch.float64, device="cpu")
    for t, (_, factors) in enumerate(terms):
        for i, factor in factors.items():
            values[i, t] = factor(nodes[:, i])
    means = (values * weights).sum(dim=-1)
    centred = values - means[..., None]
    covariances = (centred * weights) @ centred.mT
    return means, covariances
