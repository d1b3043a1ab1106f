"""The polynomial coefficients of a kriging model, so that its statistics come from the same code as all others.

The process is projected on its likeliest terms by weighted least squares, at points drawn from the mixture of those
terms' squares (Cohen and Migliorati 2017). That stays well conditioned at any degree, for any law and any kernel.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchpce.core.linalg import psd_root
from torchpce.core.memory import chunks
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.posterior import DRAWS, in_batches
from torchpce.gp.spectrum import SCALE_FREEDOM, Spectrum
from torchpce.polynomials import Family, gauss_rule
from torchpce.polynomials.indices import unique_indices

if TYPE_CHECKING:
    from torchpce.gp.kriging import Kriging

_TERMS, _POINTS_PER_TERM = 600, 5
# Nodes in one input's rule. Where a grid of the second size resolves the terms, it replaces the random points.
_NODES, _GRID = 256, 4096
#: One input's Gauss nodes, and its ``(nodes, degrees)`` polynomials there, times the roots of the weights.
NodeTable = tuple[Tensor, Tensor]


def project_process(model: "Kriging") -> Posterior:
    """The posterior of the coefficients, at the fitted lengths. The variance beyond them is its remainder."""
    kernel, conditioned, like = model.evidence.kernel, model.conditioned, model.evidence.y
    inputs, rng = kernel.inputs, np.random.default_rng(model.seed)
    degree = max(min(128, max(24, 2 * len(like) // len(inputs))), int(model.trend.degrees.max()))
    side = int(_GRID ** (1 / max(1, sum(top > 0 for top in inputs.max_degrees))))
    rules = [
        _rule(family, max(degree + 1, side if 2 * degree <= side < _NODES else _NODES)) for family in inputs.families
    ]
    units = kernel.spreads.to(like) * model.lengths
    spectrum = _spectrum(model, rules, units, degree)
    basis = _likeliest(spectrum, model.trend, max(_TERMS, 3 * len(inputs)))
    germ, design, roots = (values.to(like) for values in _sample(basis.indices.cpu(), rules, rng))
    q, r = torch.linalg.qr(design)
    points = germ / units
    cross = roots[:, None] * kernel.correlate(points, model.evidence.points / model.lengths)
    white = conditioned.whiten(cross.T)
    # The process given the trend's coefficients; then how it makes up for an error in those.
    rows = chunks(len(points), len(points), budget=2**20)
    prior = torch.cat([kernel.correlate(points[part], points) @ (roots[:, None] * q) for part in rows])
    inner = q.T @ (roots[:, None] * prior) - (white @ q).T @ (white @ q)
    trend_basis, trend_factor = conditioned.trend_factors
    amends = white.T @ trend_basis
    size = len(model.trend)
    trend_root = torch.linalg.solve_triangular(trend_factor, torch.eye(size).to(like), upper=True)

    def padded(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, 0, 0, len(basis) - size))

    solve = partial(torch.linalg.solve_triangular, r, upper=True)
    root = torch.cat([solve(psd_root(inner)), padded(trend_root) - solve(q.T @ amends)], dim=1) * model.variance.sqrt()
    values = cross @ conditioned.solve(model.y)
    mean = padded(model.coefficients) + solve(q.T @ values)

    def outside(columns: Tensor) -> Tensor:
        return (columns - q @ (q.T @ columns)).square().sum()

    certain = outside(values.detach())
    unsure = (roots.square().sum() - white.square().sum() - inner.trace()).clamp_min(0) + outside(amends)
    beyond = spectrum.beyond(basis, torch.ones(1, len(inputs), dtype=torch.bool, device=like.device)).clamp_min(1e-14)

    def remainder(variance: Tensor, masks: Tensor) -> Tensor:
        shares = (spectrum.beyond(basis, masks) / beyond).clamp(max=1)
        return shares[:, None] * (certain + unsure * variance)[..., None, :]

    ratios = variance_ratios(SCALE_FREEDOM, DRAWS, like)[:, None]
    deviations = normal(rng, DRAWS, root.shape[1], like=like) @ root.T
    draws = partial(
        in_batches, mean.detach(), deviations, ratios, lambda v, masks: remainder(v * model.variance, masks)
    )
    return Posterior(basis, mean, draws, root.square().sum(dim=1, keepdim=True), partial(remainder, model.variance))


def _rule(family: Family, count: int) -> NodeTable:
    nodes, weights = gauss_rule(family, min(count, family.max_degree + 1))
    return nodes, family(nodes, len(nodes) - 1) * weights.sqrt()[:, None]


def _spectrum(model: "Kriging", rules: list[NodeTable], units: Tensor, degree: int) -> Spectrum:
    """The coefficients' prior variances if the kernel were a product over the inputs."""
    product = units.new_zeros(len(rules), degree)
    for i, (nodes, table) in enumerate(rules):
        points, weighted = nodes.to(units)[:, None] / units[i], (table * table[:, :1]).to(units)[:, : degree + 1]
        variances = (weighted * (model.evidence.kernel.correlate(points, points) @ weighted)).sum(dim=0)
        product[i, : len(variances) - 1] = variances[1:].clamp_min(0) / variances[0]
    return Spectrum(torch.where(product > 1e-15, product, 0.0))


def _likeliest(spectrum: Spectrum, trend: Basis, count: int) -> Basis:
    """The trend's terms, then the ``count`` of largest prior variance."""
    indices = torch.cat([trend.indices, spectrum.leading_basis(trend.inputs, count).indices])
    return Basis(trend.inputs, indices=unique_indices(indices)[0]).to(trend.rows.device)


def _sample(indices: Tensor, rules: list[NodeTable], rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Germ points, the design matrix with weighted rows, and the roots of those weights, which sum to about 1."""
    if np.prod([float(len(nodes)) for nodes, _ in rules]) <= _GRID:
        picks = torch.cartesian_prod(*(torch.arange(len(nodes)) for nodes, _ in rules)).view(-1, len(rules))
        drawn = False
    else:
        degrees = indices.repeat(max(_POINTS_PER_TERM, _POINTS_PER_TERM * _TERMS // len(indices)), 1)
        levels = torch.from_numpy((rng.random(degrees.shape).argsort(axis=0) + 0.5) / len(degrees))
        columns = [
            (table.square().cumsum(dim=0).T[degrees[:, i]] < levels[:, i, None]).sum(dim=1).clamp(max=len(table) - 1)
            for i, (_, table) in enumerate(rules)
        ]
        picks, drawn = torch.stack(columns, dim=1), True
    design, roots = torch.ones(len(picks), len(indices), dtype=torch.float64), torch.ones(len(picks)).double()
    for i, (_, table) in enumerate(rules):
        rows = table[picks[:, i]]
        rows = rows / rows[:, :1] if drawn else rows
        design, roots = design * rows[:, indices[:, i]], roots * rows[:, 0]
    scale = (design.square().mean(dim=1) * len(design)).rsqrt() if drawn else torch.ones_like(roots)
    germ = torch.stack([nodes[picks[:, i]] for i, (nodes, _) in enumerate(rules)], dim=1)
    return germ, design * scale[:, None], roots * scale
