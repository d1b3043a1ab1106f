"""Draws of a function as draws of polynomial coefficients, so that their statistics come from the common code.

Each draw is fitted by least squares on many quasi-random points. What the polynomials miss is orthogonal to them, so
its variances just add to theirs, and only that small part is estimated by sampling.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.core.random import normal
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.posterior import DRAWS, DrawnFunction
from torchpce.inputs import Inputs
from torchpce.solvers.module_projection import best_projection, widened_sample

_POINTS = 2048
_POINTS_PER_INPUT = 32
# A function whose draws scatter by less than this share of its variance needs more terms, and gets twice the points.
_PRECISE = 1e-3
# Pairs of points that differ in one input split what the polynomials miss: so many in all, and at least so many each.
_PAIRS = 1024
_FEWEST_PAIRS = 48
# The basis grows until it misses this share of the draws' own variance about the mean.
_TOLERANCE = 0.05
# Below this share of the variance, further terms would only fit rounding error.
_ROUNDING = 1e-22
_NEWTON_STEPS = 16
_LEAST_ONE_MINUS_LEVERAGE = 0.02


class JointFunction(DrawnFunction, Protocol):
    """A ``DrawnFunction`` that can share work between its two results."""

    def mean_and_draws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and all the draws without their autograd history."""


class _Sample(NamedTuple):
    """``(k, d)`` points, the ``(k, 1)`` roots of their weights, the ``(k, 1)`` mean there, and the draws."""

    x: Tensor
    roots: Tensor
    mean: Tensor
    draws: Tensor

    @classmethod
    def of(cls, function: JointFunction, points: Tensor, weights: Tensor, device: torch.device) -> "_Sample":
        x = points.to(device)
        mean, draws = function.mean_and_draws(x)
        return cls(x, weights.sqrt().to(device)[:, None], mean[:, None], draws)

    def uncertainty(self) -> float:
        """The typical mean square of a draw about the mean, over the mean's variance."""
        mean = self.mean.detach()
        scatter = ((self.draws - mean) * self.roots).square().mean(dim=0).median()
        variance = ((mean - mean.median()) * self.roots).square().mean()
        return float(scatter / variance.clamp_min(1e-300))


def project_draws(function: JointFunction, inputs: Inputs, device: torch.device, seed: int) -> Posterior:
    """The posterior of one output. Its mean is in the function's autograd graph."""
    rng = np.random.default_rng([seed, 4])
    n = max(_POINTS, _POINTS_PER_INPUT * len(inputs))
    check = _Sample.of(function, *widened_sample(inputs, n // 4, rng, corners=True), device)
    uncertainty = check.uncertainty()
    n = 2 * n if uncertainty < _PRECISE else n
    sample = _Sample.of(function, *widened_sample(inputs, n, rng, corners=True), device)
    roots = sample.roots
    x, all_roots, means = (torch.cat(pair).detach() for pair in zip(sample[:3], check[:3], strict=True))
    tolerance = max(_TOLERANCE * uncertainty, _ROUNDING)
    projection = best_projection(inputs, x, all_roots, means, n, tolerance, hasty=True)
    basis = projection.basis
    fit = projection.fit
    level = means.median()
    mean = fit.coefficients((sample.mean - level) * roots) + basis.is_constant[:, None] * level

    with torch.no_grad():
        rows = (torch.cat([sample.mean, sample.draws], dim=1) - level) * roots
        projections = fit.q.T @ rows
        coefficients = fit.root @ projections + basis.is_constant[:, None] * level
        residuals = torch.addmm(rows, fit.q, projections, alpha=-1)
        missed = (_resampling(rng, residuals) * residuals.square()).mean(dim=0)
        totals = _total_shares(partial(_residuals, function, basis, coefficients), inputs, rng, device)
        # Other points would give other coefficients. The residuals with random signs show by how much.
        left_out = residuals[:, :1] / fit.one_minus_leverage[:, None].clamp_min(_LEAST_ONE_MINUS_LEVERAGE)
        sampling_errors = fit.coefficients(left_out * normal(rng, *sample.draws.shape, like=rows).sign())
    turns = torch.arange(DRAWS, device=device) % sample.draws.shape[1]
    drawn_coefficients = (coefficients[:, 1:] + sampling_errors).T[turns, :, None]
    drawn = Draws(drawn_coefficients, _Remainder(missed[1 + turns], totals[1 + turns]))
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


def _resampling(rng: np.random.Generator, residuals: Tensor) -> Tensor:
    """Weights on ``(k, 1 + draws)`` residuals that give each draw a sampling error of its own (Rubin 1981)."""
    weights = rng.exponential(size=residuals.shape)
    weights[:, 0] = 1
    return torch.from_numpy(weights).to(residuals)


def _residuals(function: JointFunction, basis: Basis, coefficients: Tensor, x: Tensor) -> Tensor:
    """``(k, 1 + draws)`` what the polynomials miss of the mean, and of each draw."""
    mean, draws = function.mean_and_draws(x)
    return torch.cat([mean[:, None], draws], dim=1) - basis(x) @ coefficients


def _total_shares(residuals: partial[Tensor], inputs: Inputs, rng: np.random.Generator, device: torch.device) -> Tensor:
    """``(1 + draws, d)`` the residuals' total Sobol' indices, by Jansen's (1999) estimator."""
    d = len(inputs)
    pairs = max(_PAIRS // d, _FEWEST_PAIRS)
    base, fresh = (torch.from_numpy(scores).to(device) for scores in rng.standard_normal((2, pairs, d)))
    at_base = residuals(inputs.from_scores(base))
    is_moved = torch.eye(d, dtype=torch.bool, device=device)[:, None]
    weights = _resampling(rng, at_base)
    shares = []
    for part in chunks(d, pairs, budget=_POINTS):
        scores = torch.where(is_moved[part], fresh, base)
        moved = residuals(inputs.from_scores(scores.flatten(0, 1))).unflatten(0, scores.shape[:2])
        scatter = (weights * (at_base.square() + moved.square())).sum(dim=1).clamp_min(1e-300)
        shares.append((weights * (at_base - moved).square()).sum(dim=1) / scatter)
    return torch.cat(shares).T
