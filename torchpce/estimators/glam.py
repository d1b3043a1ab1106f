"""``GLaM``: the generalised lambda model of a stochastic simulator."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchpce.core.errors import check_count
from torchpce.core.random import RandomState
from torchpce.estimators.stochastic_base import Scattered, StochasticEstimator
from torchpce.inputs import Inputs
from torchpce.solvers.candidates import Space
from torchpce.stochastic.functions import LambdaFunctions
from torchpce.stochastic.lambda_fit import fit_lambdas
from torchpce.stochastic.modules import LambdaExpansion
from torchpce.stochastic.response import laplace_draws


class GLaM(StochasticEstimator):
    """A generalised lambda law whose four parameters are expansions (Zhu and Sudret 2021). It has one mode.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        degree, q_norm: The candidate terms of the location and the scale, as for ``SparsePCE``.
        shape_degree: The degree of the two shapes. By default the Bayesian information criterion picks 0 or 1.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the draws and the folds.
    """

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        degree: int | Sequence[int] | None = None,
        q_norm: float | Sequence[float] | None = None,
        shape_degree: int | None = None,
        drop_failed: bool = False,
        device: torch.device | str | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.degree = degree
        self.q_norm = q_norm
        self.shape_degree = shape_degree
        self.drop_failed = drop_failed
        self.device = device
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _describe(self) -> str:
        return "Generalised lambda model"

    def _space(self) -> Space:
        return Space.of(self.degree, self.q_norm, None)

    def _respond(self, output: Scattered, seed: int) -> tuple[nn.Module, Any]:
        degrees = (0, 1) if self.shape_degree is None else [check_count("shape_degree", self.shape_degree, 0)]
        fits = (fit_lambdas(output.start, output.runs.x, output.y, output.weights, degree) for degree in degrees)
        best = min(fits, key=lambda fit: fit.criterion)
        draws = laplace_draws(best.coefficients.flatten()[best.free], best.precision, seed).T
        tables = draws.new_zeros(len(draws), best.coefficients.numel()).index_copy(1, best.free, draws)
        tables = tables.view(len(draws), -1, 4) * draws.new_tensor([output.scale, 1, 1, 1])
        tables = tables + best.basis.is_constant[:, None] * draws.new_tensor(
            [output.shift, -math.log(output.scale), 0, 0]
        )
        return LambdaExpansion(best.basis, tables[0]), LambdaFunctions(best.basis, tables)
