"""Marginals, dependence, the map between physical values and the germ, and space-filling samples."""

from torchpce.inputs.categorical import Categorical
from torchpce.inputs.distributions import (
    Beta,
    Constant,
    Discrete,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    LogUniform,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchpce.inputs.empirical import Empirical
from torchpce.inputs.germ import GermMap
from torchpce.inputs.inputs import Inputs
from torchpce.inputs.marginal import Marginal

__all__ = [
    "Beta",
    "Categorical",
    "Constant",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "GermMap",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "LogUniform",
    "Marginal",
    "Normal",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
