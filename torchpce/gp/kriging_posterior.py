"""The polynomial coefficients of a kriging model, so that its statistics come from the same code as all others.

The process is projected on its likeliest terms by weighted least squares, at points drawn from the mixture of those
terms' squares (Cohen and Migliorati 2017). That stays well conditioned at any degree, for any distribution and any
stationary kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.linalg import eye_like, psd_root
from torchpce.core.memory import chunks
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.posterior import DRAWS, in_batches
from torchpce.expansion.unit_field import SCALE_FREEDOM
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.hyperparameters import varying_count
from torchpce.gp.likelihood import Factorization
from torchpce.gp.spectrum import Spectrum
from torchpce.inputs import Inputs
from torchpce.polynomials import Family, gauss_rule
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.least_squares import triangular_inverse

_TERMS = 600
_POINTS_PER_TERM = 5
# The nodes in one input's rule.
_NODES = 256
# Where a grid of this size resolves the terms, it replaces the random points.
_GRID = 4096


class _Rule(NamedTuple):
    """One input's Gauss nodes, and its ``(nodes, degrees)`` polynomials there, times the roots of the weights."""

    nodes: Tensor
    table: Tensor


class _Sample(NamedTuple):
    """Germ points, the design matrix with weighted rows, and the roots of those weights, which sum to about 1."""

    germ: Tensor
    design: Tensor
    roots: Tensor


@dataclass(frozen=True)
class _Remainder:
    """The variance beyond a basis: that of the mean, and that of the process for each unit of its variance."""

    spectrum: Spectrum
    basis: Basis
    certain: Tensor
    unsure: Tensor

    def __call__(self, variance_ratio: Tensor, masks: Tensor) -> Tensor:
        whole = self.spectrum.beyond(self.basis, masks.new_ones(1, masks.shape[1])).clamp_min(1e-14)
        shares = (self.spectrum.beyond(self.basis, masks) / whole).clamp(max=1)
        return shares[:, None] * (self.certain + self.unsure * variance_ratio)[..., None, :]


def kriging_coefficients(
    gram: GermGram, state: Factorization, y: Tensor, total_variance: Tensor, trend: Basis, seed: int
) -> Posterior:
    """The posterior of the coefficients, at the fitted lengths. The variance beyond them is its remainder."""
    conditioned = state.conditioned
    like = y.detach()
    rng = np.random.default_rng(seed)
    correlate = partial(gram.kernel.evaluate, gram.values(state.raw_parameters[: gram.size]))
    degree = max(min(128, max(24, 2 * len(like) // len(gram.inputs))), int(trend.degrees.max()))
    rules = _rules(gram.inputs, degree)
    spectrum = _product_spectrum(correlate, rules, gram.kernel.spreads, degree)
    basis = _likeliest(spectrum, trend, max(_TERMS, 3 * len(gram.inputs)))
    germ, design, roots = (values.to(like) for values in _sample(basis.indices.cpu(), rules, rng))
    points = germ / gram.kernel.spreads
    q, r = torch.linalg.qr(design)
    solve = partial(torch.linalg.solve_triangular, r, upper=True)

    def padded(of_trend: Tensor) -> Tensor:
        return torch.nn.functional.pad(of_trend, (0, 0, 0, len(basis) - len(trend)))

    def square_outside(columns: Tensor) -> Tensor:
        return (columns - q @ (q.T @ columns)).square().sum()

    cross = roots[:, None] * correlate(points, gram.points)
    values = cross @ conditioned.solve(y)
    mean = padded(conditioned.trend_coefficients(y)) + solve(q.T @ values)

    # The covariance of the process given the trend's coefficients, in the orthonormal columns of ``q``.
    white = conditioned.whiten(cross.T)
    given_trend = _quadratic_form(correlate, points, roots[:, None] * q) - (white @ q).T @ (white @ q)
    # An error in those coefficients, less what the process makes up for.
    trend_basis, trend_factor = conditioned.trend_factors
    amends = white.T @ trend_basis
    from_trend = padded(triangular_inverse(trend_factor)) - solve(q.T @ amends)
    root = torch.cat([solve(psd_root(given_trend)), from_trend], dim=1) * total_variance.sqrt()

    unsure = (roots.square().sum() - white.square().sum() - given_trend.trace()).clamp_min(0) + square_outside(amends)
    remainder = _Remainder(spectrum, basis, square_outside(values.detach()), unsure * total_variance)
    ratios = variance_ratios(SCALE_FREEDOM, DRAWS, like)[:, None]
    deviations = normal(rng, DRAWS, root.shape[1], like=like) @ root.T
    draws = partial(in_batches, mean.detach(), deviations, ratios, remainder)
    return Posterior(basis, mean, draws, root.square().sum(dim=1, keepdim=True), partial(remainder, like.new_ones(1)))


def _quadratic_form(correlate: Callable[..., Tensor], points: Tensor, columns: Tensor) -> Tensor:
    """Return ``columnsᵀ K columns`` from half of the points' symmetric matrix ``K``, a strip at a time."""
    half = columns.new_zeros(columns.shape[1], columns.shape[1])
    for strip in chunks(len(points), len(points), budget=2**19):
        block = correlate(points[strip], points[: strip.stop])
        half += columns[strip].T @ (block @ columns[: strip.stop] - block[:, strip] @ columns[strip] / 2)
    return half + half.T


def _rules(inputs: Inputs, degree: int) -> list[_Rule]:
    side = int(_GRID ** (1 / varying_count(inputs)))
    grid_resolves = 2 * degree <= side < _NODES
    count = max(degree + 1, side if grid_resolves else _NODES)
    return [_rule(family, count) for family in inputs.families]


def _rule(family: Family, count: int) -> _Rule:
    nodes, weights = gauss_rule(family, min(count, family.max_degree + 1))
    return _Rule(nodes, family(nodes, len(nodes) - 1) * weights.sqrt()[:, None])


def _product_spectrum(correlate: Callable[..., Tensor], rules: list[_Rule], spreads: Tensor, degree: int) -> Spectrum:
    """The coefficients' prior variances if the kernel were a product over the inputs."""
    product = spreads.new_zeros(len(rules), degree)
    axes = eye_like(len(rules), spreads) / spreads
    for i, rule in enumerate(rules):
        points = rule.nodes.to(spreads)[:, None] * axes[i]
        along_axis = correlate(points, points)
        weighted = (rule.table * rule.table[:, :1]).to(spreads)[:, : degree + 1]
        variances = (weighted * (along_axis @ weighted)).sum(dim=0)
        product[i, : len(variances) - 1] = variances[1:].clamp_min(0) / variances[0]
    return Spectrum(torch.where(product > 1e-15, product, 0.0))


def _likeliest(spectrum: Spectrum, trend: Basis, count: int) -> Basis:
    """The trend's terms, then the ``count`` of largest prior variance."""
    indices = torch.cat([trend.indices, spectrum.leading_basis(trend.inputs, count).indices])
    return Basis(trend.inputs, indices=unique_indices(indices)[0]).to(trend.rows.device)


def _sample(indices: Tensor, rules: list[_Rule], rng: np.random.Generator) -> _Sample:
    """The whole grid of the rules if it is small, and otherwise nodes drawn for each term."""
    is_grid = np.prod([float(len(rule.nodes)) for rule in rules]) <= _GRID
    if is_grid:
        places = [torch.arange(len(rule.nodes), device="cpu") for rule in rules]
        picks = torch.cartesian_prod(*places).view(-1, len(rules))
    else:
        picks = _drawn_nodes(indices, rules, rng)
    design = torch.ones(len(picks), len(indices), dtype=torch.float64, device="cpu")
    roots = torch.ones(len(picks), dtype=torch.float64, device="cpu")
    for i, rule in enumerate(rules):
        rows = rule.table[picks[:, i]]
        if not is_grid:
            rows = rows / rows[:, :1]
        design = design * rows[:, indices[:, i]]
        roots = roots * rows[:, 0]
    germ = torch.stack([rule.nodes[picks[:, i]] for i, rule in enumerate(rules)], dim=1)
    if is_grid:
        return _Sample(germ, design, roots)
    scale = (design.square().mean(dim=1) * len(design)).rsqrt()
    return _Sample(germ, design * scale[:, None], roots * scale)


def _drawn_nodes(indices: Tensor, rules: list[_Rule], rng: np.random.Generator) -> Tensor:
    """``(points, d)`` places in the rules: a Latin hypercube, with a few points from each term's square."""
    repeats = max(_POINTS_PER_TERM, _POINTS_PER_TERM * _TERMS // len(indices))
    degrees = indices.repeat(repeats, 1)
    levels = torch.from_numpy((rng.random(degrees.shape).argsort(axis=0) + 0.5) / len(degrees))
    columns = []
    for i, rule in enumerate(rules):
        cumulative = rule.table.square().cumsum(dim=0).T[degrees[:, i]]
        columns.append((cumulative < levels[:, i, None]).sum(dim=1).clamp(max=len(rule.table) - 1))
    return torch.stack(columns, dim=1)
