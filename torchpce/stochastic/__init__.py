"""Stochastic simulators: distributions of the response, the modules that give them, and their fitting."""

from torchpce.stochastic.generalized_lambda import GeneralizedLambda
from torchpce.stochastic.mixture import LatentPolynomial, NormalMixture
from torchpce.stochastic.modules import LambdaExpansion, StochasticExpansion, StochasticHead

__all__ = [
    "GeneralizedLambda",
    "LambdaExpansion",
    "LatentPolynomial",
    "NormalMixture",
    "StochasticExpansion",
    "StochasticHead",
]
