"""Draws of a function as draws of polynomial coefficients, so that their statistics come from the common code.

Each draw is fitted by least squares on many quasi-random points. What the polynomials miss is orthogonal to them, so
its variances just add to theirs, and only that small part is estimated by sampling.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.random import normal
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.posterior import DRAWS, DrawnFunction
from torchpce.inputs import Inputs
from torchpce.solvers.module_projection import best_projection, widened_sample

_POINTS = 4096
_POINTS_PER_INPUT = 64
# Pairs of points that differ in one input, for each input. They split what the polynomials miss.
_PAIRS = 192
# The basis grows until it misses this share of the draws' own variance about the mean.
_TOLERANCE = 0.01
# Below this share of the variance, further terms would only fit rounding error.
_ROUNDING = 1e-22
_NEWTON_STEPS = 16
_LEAST_SLACK = 0.02


def project_draws(function: DrawnFunction, inputs: Inputs, device: torch.device, seed: int) -> Posterior:
    """The posterior of one output. Its mean is in the function's autograd graph."""
    rng = np.random.default_rng([seed, 4])
    n = max(_POINTS, _POINTS_PER_INPUT * len(inputs))
    samples = [widened_sample(inputs, count, rng, corners=True) for count in (n, n // 4)]
    x = torch.cat([points for points, _ in samples]).to(device)
    roots = torch.cat([weights for _, weights in samples]).sqrt().to(device)[:, None]
    mean_values = function.mean(x)[:, None]
    level = mean_values.detach().median()
    with torch.no_grad():
        draws = function.draws(x[:n], DRAWS)
        uncertainty = ((draws - mean_values[:n]) * roots[:n]).square().mean(dim=0).median()
        variance = ((mean_values - level) * roots).square().mean().clamp_min(1e-300)
        tolerance = max(float(_TOLERANCE * uncertainty / variance), _ROUNDING)
        projection = best_projection(inputs, x, roots, mean_values, n, tolerance)
    basis = projection.basis
    fit = projection.fit
    mean = fit.coefficients((mean_values[:n] - level) * roots[:n]) + basis.is_constant[:, None] * level

    with torch.no_grad():
        rows = (torch.cat([mean_values[:n], draws], dim=1) - level) * roots[:n]
        coefficients = fit.coefficients(rows) + basis.is_constant[:, None] * level
        residuals = fit.residual(rows)
        missed = residuals.square().mean(dim=0)
        totals = _total_shares(partial(_residuals, function, basis, coefficients), inputs, rng, device)
        # Other points would give other coefficients. The residuals with random signs show by how much.
        left_out = residuals[:, :1] / fit.slack[:, None].clamp_min(_LEAST_SLACK)
        sampling_errors = fit.coefficients(left_out * normal(rng, n, DRAWS, like=rows).sign())
    drawn = Draws((coefficients[:, 1:] + sampling_errors).T[..., None], _Remainder(missed[1:], totals[1:]))
    return Posterior(basis, mean, partial(iter, [drawn]), None, _Remainder(missed[0], totals[0]), function)


class _Remainder:
    """The variance that the polynomials miss, within any group of inputs.

    It is split as if each input took part in a term independently of the others. That has the right total variance
    for each input, and needs nothing else.

    Args:
        variance: ``(...)`` all of it.
        totals: ``(..., d)`` the share that each input takes part in.
    """

    def __init__(self, variance: Tensor, totals: Tensor) -> None:
        self._variance = variance
        # Every term has an input, so the shares sum to 1 or more.
        totals = totals.clamp_min(1e-30)
        totals = (totals / totals.sum(dim=-1, keepdim=True).clamp(max=1)).clamp(max=1 - 1e-9)
        # The chance q that a term has any input solves 1 - q = Π (1 - q total_i). Newton's method falls to it from 1.
        any_input = torch.ones_like(totals[..., :1])
        for _ in range(_NEWTON_STEPS):
            absences = 1 - any_input * totals
            no_input = absences.prod(dim=-1, keepdim=True)
            slope = 1 - no_input * (totals / absences).sum(dim=-1, keepdim=True)
            any_input = (any_input - (any_input - 1 + no_input) / slope.clamp_min(1e-9)).clamp(1e-4, 1)
        self._log_absences = (-any_input * totals).log1p()

    def __call__(self, masks: Tensor) -> Tensor:
        """``(..., groups, 1)`` for ``(groups, d)`` masks."""
        inside = self._log_absences @ masks.to(self._log_absences).T
        everywhere = self._log_absences.sum(dim=-1, keepdim=True)
        shares = (everywhere - inside).exp() * inside.expm1() / everywhere.expm1()
        return (shares * self._variance[..., None])[..., None]


def _residuals(function: DrawnFunction, basis: Basis, coefficients: Tensor, x: Tensor) -> Tensor:
    """``(k, 1 + draws)`` what the polynomials miss of the mean, and of each draw."""
    return torch.cat([function.mean(x)[:, None], function.draws(x, DRAWS)], dim=1) - basis(x) @ coefficients


def _total_shares(residuals: partial[Tensor], inputs: Inputs, rng: np.random.Generator, device: torch.device) -> Tensor:
    """``(1 + draws, d)`` the residuals' total Sobol' indices, by Jansen's (1999) estimator."""
    base = torch.from_numpy(rng.standard_normal((_PAIRS, len(inputs)))).to(device)
    fresh = torch.from_numpy(rng.standard_normal((_PAIRS, len(inputs)))).to(device)
    at_base = residuals(inputs.from_scores(base))
    columns = []
    for i in range(len(inputs)):
        is_moved = torch.arange(len(inputs), device=device) == i
        moved = residuals(inputs.from_scores(torch.where(is_moved, fresh, base)))
        scatter = (at_base.square() + moved.square()).sum(dim=0).clamp_min(1e-300)
        columns.append((at_base - moved).square().sum(dim=0) / scatter)
    return torch.stack(columns, dim=1)
