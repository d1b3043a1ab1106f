"""A model's paths as draws of polynomial coefficients, so that its moments and indices come from the common code.

Each path is fitted by least squares on many quasi-random points. What the polynomials miss is orthogonal to them, so
its variances just add to theirs, and only that small part is estimated by sampling.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.memory import chunks, row_blocks
from torchpce.core.modes import cached_property
from torchpce.core.random import normal
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.model import Model, Paths
from torchpce.expansion.posterior import DRAWS, recycled
from torchpce.inputs import Inputs
from torchpce.inputs.widened import widened_sample
from torchpce.solvers.module_projection import best_projection
from torchpce.statistics.sampled_output import draw_count

_POINTS = 2048
_POINTS_PER_INPUT = 32
# A model whose paths scatter by less than this share of its variance needs more terms, and gets twice the points.
_PRECISE = 1e-3
# Pairs of points that differ in one input split what the polynomials miss: so many in all, and at least so many each.
_PAIRS = 1024
_FEWEST_PAIRS = 48
_MORE_PAIRS_IF_CERTAIN = 16  # A user's own function is cheap, and may be far from any polynomial.
# The basis grows until it misses this share of the paths' own variance about the mean.
_TOLERANCE = 0.05
# Below this share of the variance, further terms would only fit rounding error.
_ROUNDING = 1e-22
_NEWTON_STEPS = 16
_LEAST_ONE_MINUS_LEVERAGE = 0.02


class ModelFunction:
    """A model's mean and its cautious paths, as the ``DrawnFunction`` that statistics evaluate."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.count = draw_count(model.width)

    @cached_property
    def _paths(self) -> Paths:
        return self.model.paths(self.count, np.random.default_rng([self.model.seed, 3]), cautious=True)

    def mean(self, x: Tensor) -> Tensor:
        """Return the ``(k, m)`` prediction at ``(k, d)`` points."""
        return self.model.mean(x)

    def draws(self, x: Tensor, count: int) -> Tensor:
        """Return the ``(k, count, m)`` values of the paths."""
        return recycled(self._paths(x), count).transpose(0, 1)

    def with_draws(self, x: Tensor) -> Tensor:
        """Return ``(k, 1 + count, m)``: the prediction, in its autograd graph, and then each path."""
        blocks = []
        for block in row_blocks(x, _POINTS):
            mean, values = self.model.mean_and_paths(self._paths, block)
            blocks.append(torch.cat([mean[:, None], values.transpose(0, 1)], dim=1))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


class _Sample(NamedTuple):
    """``(k, d)`` points, the ``(k, 1)`` roots of their weights, and the ``(k, 1 + draws, m)`` mean and paths there."""

    x: Tensor
    roots: Tensor
    values: Tensor

    @classmethod
    def of(cls, function: ModelFunction, points: Tensor, weights: Tensor, device: torch.device) -> "_Sample":
        x = points.to(device)
        return cls(x, weights.sqrt().to(device)[:, None], function.with_draws(x))

    def uncertainty(self) -> float:
        """Return the typical mean square of a path about the mean, over the mean's variance, for the surest output."""
        mean = self.values.detach()[:, 0]
        deviations = (self.values.detach()[:, 1:] - mean[:, None]) * self.roots[..., None]
        scatter = deviations.square().mean(dim=0).median(dim=0).values
        variance = ((mean - mean.median(dim=0).values) * self.roots).square().mean(dim=0)
        return float((scatter / variance.clamp_min(1e-300)).min())


def project_paths(function: ModelFunction, inputs: Inputs, device: torch.device) -> Posterior:
    """Return a model's posterior in the polynomials of some inputs. Its mean is in the model's autograd graph."""
    model = function.model
    rng = np.random.default_rng([model.seed, 4])
    n = max(_POINTS, _POINTS_PER_INPUT * len(inputs))
    check = _Sample.of(function, *widened_sample(inputs, n // 4, rng, corners=True), device)
    uncertainty = check.uncertainty()
    n = 2 * n if uncertainty < _PRECISE else n
    sample = _Sample.of(function, *widened_sample(inputs, n, rng, corners=True), device)
    x = torch.cat([sample.x, check.x])
    roots = torch.cat([sample.roots, check.roots])
    means = torch.cat([sample.values[:, 0], check.values[:, 0]])
    projection = best_projection(inputs, x, roots, means, n, max(_TOLERANCE * uncertainty, _ROUNDING), hasty=True)
    basis = projection.basis
    fit = projection.fit

    with torch.no_grad():
        by_draw = sample.values.shape[1:]
        rows = ((sample.values - projection.level) * sample.roots[..., None]).flatten(1)
        projections = fit.q.T @ rows
        levels = basis.is_constant[:, None, None] * projection.level
        coefficients = (fit.root @ projections).unflatten(1, by_draw) + levels
        residuals = torch.addmm(rows, fit.q, projections, alpha=-1).unflatten(1, by_draw)
        missed = (_resampling(rng, residuals) * residuals.square()).mean(dim=0)
        pairs = _PAIRS * (_MORE_PAIRS_IF_CERTAIN if model.is_certain and model.width == 1 else 1)
        totals = _total_shares(partial(_residuals, function, basis, coefficients), inputs, pairs, rng, device)
        # Other points would give other coefficients. The residuals with random signs show by how much.
        left_out = residuals[:, :1] / fit.one_minus_leverage[:, None, None].clamp_min(_LEAST_ONE_MINUS_LEVERAGE)
        signs = normal(rng, n, function.count, 1, like=rows).sign()
        sampling_errors = fit.coefficients((left_out * signs).flatten(1)).unflatten(1, (function.count, -1))

    drawn = Draws((coefficients[:, 1:] + sampling_errors).transpose(0, 1), _Remainder(missed[1:], totals[1:]))
    draws = partial(iter, [drawn] * (DRAWS // function.count)) if model.has_intervals else None
    posterior = Posterior(basis, projection.coefficients, draws, remainder=_Remainder(missed[0], totals[0]))
    return dataclasses.replace(posterior, function=function, may_be_too_rough=model.may_be_too_rough)


class _Remainder:
    """The variance that the polynomials miss, within any group of inputs.

    It is split as if each input took part in a term independently of the others. That has the right total variance
    for each input, and needs nothing else.

    Args:
        variance: ``(..., m)`` all of it.
        totals: ``(..., m, d)`` the share that each input takes part in.
    """

    def __init__(self, variance: Tensor, totals: Tensor) -> None:
        self._variance = variance
        # Every term has an input, so the shares sum to 1 or more.
        totals = totals.cpu().clamp_min(1e-30)
        totals = (totals / totals.sum(dim=-1, keepdim=True).clamp(max=1)).clamp(max=1 - 1e-9)
        # The chance q that a term has any input solves 1 - q = Π (1 - q total_i). Newton's method falls to it from 1.
        any_input = torch.ones_like(totals[..., :1])
        for _ in range(_NEWTON_STEPS):
            absences = 1 - any_input * totals
            no_input = absences.prod(dim=-1, keepdim=True)
            slope = 1 - no_input * (totals / absences).sum(dim=-1, keepdim=True)
            any_input = (any_input - (any_input - 1 + no_input) / slope.clamp_min(1e-9)).clamp(1e-4, 1)
        self._log_absences = (-any_input * totals).log1p().to(variance)

    def __call__(self, masks: Tensor) -> Tensor:
        """``(..., groups, m)`` for ``(groups, d)`` masks."""
        inside = self._log_absences @ masks.to(self._log_absences).T
        everywhere = self._log_absences.sum(dim=-1, keepdim=True)
        shares = (everywhere - inside).exp() * inside.expm1() / everywhere.expm1()
        return (shares * self._variance[..., None]).mT


def _resampling(rng: np.random.Generator, residuals: Tensor) -> Tensor:
    """Weights on ``(k, 1 + draws, m)`` residuals that give each draw a sampling error of its own (Rubin 1981)."""
    weights = rng.exponential(size=(*residuals.shape[:2], 1))
    weights[:, 0] = 1
    return torch.from_numpy(weights).to(residuals)


def _residuals(function: ModelFunction, basis: Basis, coefficients: Tensor, x: Tensor) -> Tensor:
    """``(k, 1 + draws, m)`` what the polynomials miss of the mean, and of each path."""
    return function.with_draws(x) - torch.tensordot(basis(x), coefficients, dims=1)


def _total_shares(
    residuals: partial[Tensor], inputs: Inputs, pairs: int, rng: np.random.Generator, device: torch.device
) -> Tensor:
    """``(1 + draws, m, d)`` the residuals' total Sobol' indices, by Jansen's (1999) estimator."""
    d = len(inputs)
    pairs = max(pairs // d, _FEWEST_PAIRS)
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
    return torch.cat(shares).movedim(0, -1)
