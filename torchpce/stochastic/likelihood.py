"""What ``StochasticExpansion.batch_likelihood`` gives, and its maximum at a given σ.

It is the module's ``log_prob`` on several sets of runs at once, with a cached design and derivatives in closed form.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.memory import cache_size, chunks
from torchpce.core.optimize import Evaluation, minimize_batch
from torchpce.stochastic.latent import Rule, fine_rule, gauss_rule
from torchpce.stochastic.layout import Layout

#: A gain in log likelihood that is too small to matter.
TOLERANCE = 0.05


@dataclass(frozen=True)
class _ByRun:
    """Each run's density, and its derivatives in the ``degree + 1`` amplitudes of the latent polynomials.

    Attributes:
        log_densities: ``(batch, n)`` up to a constant.
        slopes: ``(batch, degree + 1, n)`` first derivatives of the density, over the density.
        curvatures: ``(batch, (degree + 1)², n)`` second derivatives of the density, over the density, on request.
    """

    log_densities: Tensor
    slopes: Tensor
    curvatures: Tensor | None


@dataclass(frozen=True)
class Likelihood:
    """Negative log likelihoods of ``(batch, terms)`` coefficients. A batch of 1 in the runs serves any batch.

    Attributes:
        design: ``(batch, columns, n)`` the polynomials of the inputs. Runs come last, which suits the products.
        y, weights: ``(batch, n)``. Shorter sets of runs are padded with weight 0.
        layout: Each term's place among the columns and the latent degrees.
        latent: The latent variable.
        nodes: The size of a fixed Gauss rule, in place of one that adapts.
    """

    design: Tensor
    y: Tensor
    weights: Tensor
    layout: Layout
    latent: str
    nodes: int | None = None

    def on(self, sets: Sequence[Tensor]) -> "Likelihood":
        """A batch with these rows of a batch of 1."""
        design = padded_sets(self.design[0], sets)
        y = padded_sets(self.y[0], sets)
        weights = padded_sets(self.weights[0], sets)
        return dataclasses.replace(self, design=design, y=y, weights=weights)

    def rule(self, coefficients: Tensor, sigma: float, gap: float = 1.9, ignored: float = 1e-3) -> Rule:
        """A rule that is fine enough near these coefficients."""
        if self.nodes is not None:
            return gauss_rule(self.latent, self.nodes, self.layout.degree).to(self.y)
        return fine_rule(self.latent, self._offsets(coefficients, sigma).mT.flatten(0, 1), gap, ignored)

    def log_densities(self, coefficients: Tensor, sigma: float) -> Tensor:
        """``(batch, n)`` by a finer rule than fitting uses, since a run may fall between the teeth of a comb."""
        rule = self.rule(coefficients, sigma, gap=1.5, ignored=1e-4)
        return self._by_run(coefficients, sigma, rule).log_densities - math.log(sigma * (2 * math.pi) ** 0.5)

    def loss(self, coefficients: Tensor, sigma: float, rule: Rule, precision: Tensor) -> Evaluation:
        """The losses up to a constant, with a normal prior of this precision on each coefficient, and the gradients."""
        return self._loss(coefficients, precision, self._by_run(coefficients, sigma, rule))

    def information(self, coefficients: Tensor, sigma: float, rule: Rule) -> Tensor:
        """``(batch, terms, terms)`` summed outer products of the runs' scores: near the Hessian, and never negative."""
        slopes = self._by_run(coefficients, sigma, rule).slopes * self.weights[:, None].sqrt()
        scores = (self.design[:, self.layout.columns] * slopes[:, self.layout.degrees]).to(coefficients)
        return scores @ scores.mT

    def hessian(self, coefficients: Tensor, sigma: float, rule: Rule, precision: Tensor) -> tuple[Tensor, Evaluation]:
        """``(batch, terms, terms)`` second derivatives of the losses, and what ``loss`` gives, from one pass."""
        runs = self._by_run(coefficients, sigma, rule, curvatures=True)
        assert runs.curvatures is not None
        size = self.layout.degree + 1
        in_amplitudes = runs.slopes[:, :, None] * runs.slopes[:, None] - runs.curvatures.unflatten(1, (size, size))
        matrix = self._sum_over_runs(in_amplitudes * self.weights[:, None, None]).to(coefficients)
        return matrix + precision.diag(), self._loss(coefficients, precision, runs)

    def _loss(self, coefficients: Tensor, precision: Tensor, runs: _ByRun) -> Evaluation:
        """What ``loss`` gives. The slopes are overwritten."""
        by_place = runs.slopes.mul_(self.weights[:, None]) @ self.design.mT
        gradient = by_place.flatten(1)[:, self.layout.places]
        log_likelihood = (runs.log_densities * self.weights).sum(dim=1, dtype=coefficients.dtype)
        pull = precision * coefficients
        penalty = (pull * coefficients).sum(dim=1) / 2
        return penalty - log_likelihood, pull - gradient

    def _sum_over_runs(self, in_amplitudes: Tensor) -> Tensor:
        """``(batch, terms, terms)`` from each run's ``(batch, degree + 1, degree + 1, n)`` second derivatives."""
        batch, size = in_amplitudes.shape[:2]
        columns = self.design.shape[1]
        degrees = self.layout.degrees
        if columns**2 <= 3 * len(degrees):  # With few columns, one product over their pairs is faster.
            pairs = (self.design[:, :, None] * self.design[:, None]).flatten(1, 2)
            sums = (in_amplitudes.flatten(1, 2) @ pairs.mT).view(batch, size, size, columns, columns)
            by_place = sums.transpose(2, 3).flatten(3).flatten(1, 2)
            return by_place[:, self.layout.places][..., self.layout.places]
        design = self.design[:, self.layout.columns]
        result = design.new_zeros(batch, len(degrees), len(degrees))
        for degree in range(size):
            terms = (degrees == degree).nonzero()[:, 0]
            result[:, terms] = design[:, terms] @ (design * in_amplitudes[:, degree, degrees]).mT
        return result

    def _offsets(self, coefficients: Tensor, sigma: float) -> Tensor:
        """``(batch, degree + 1, n)`` the coefficients of ``(y - expansion) / σ`` in the latent polynomials."""
        offsets = self.layout.table((coefficients / -sigma).to(self.design)) @ self.design
        offsets[:, 0].add_(self.y, alpha=1 / sigma)
        return offsets

    def _by_run(self, coefficients: Tensor, sigma: float, rule: Rule, curvatures: bool = False) -> _ByRun:
        """The quadrature, on as many runs at a time as the cache holds."""
        offsets = self._offsets(coefficients, sigma)
        batch, _, n = offsets.shape
        parts = chunks(n, batch * len(rule.log_weights), budget=cache_size(offsets) // 2, least=64)
        blocks = [_quadrature(offsets[..., part], sigma, rule, curvatures) for part in parts]
        if len(blocks) == 1:
            return blocks[0]
        second = [block.curvatures for block in blocks if block.curvatures is not None]
        return _ByRun(
            torch.cat([block.log_densities for block in blocks], dim=-1),
            torch.cat([block.slopes for block in blocks], dim=-1),
            torch.cat(second, dim=-1) if curvatures else None,
        )


def _quadrature(offsets: Tensor, sigma: float, rule: Rule, curvatures: bool) -> _ByRun:
    """Eq. 24 and its derivatives, from ``(batch, degree + 1, n)`` offsets. It works in place, for speed."""
    table = rule.table.expand(len(offsets), -1, -1)
    scores = torch.bmm(table.mT, offsets)
    exponents = torch.addcmul(rule.log_weights[:, None], scores, scores, value=-0.5)
    peaks = exponents.amax(dim=1, keepdim=True)
    shares = exponents.sub_(peaks).clamp_(min=-40).exp_()
    totals = shares.sum(dim=1, keepdim=True)
    log_densities = (peaks + totals.log())[:, 0]
    second = None
    if curvatures:
        pairs = (table[:, :, None] * table[:, None]).flatten(1, 2)
        second = torch.bmm(pairs, scores.square().sub_(1).mul_(shares)).div_(totals * sigma**2)
    slopes = torch.bmm(table, shares.mul_(scores)).div_(totals.mul_(sigma))
    return _ByRun(log_densities, slopes, second)


def padded_sets(values: Tensor, sets: Sequence[Tensor]) -> Tensor:
    """``(sets, ..., longest)`` each set's entries of ``(..., n)`` values, followed by zeros."""
    longest = max(len(rows) for rows in sets)
    return torch.stack([pad(values[..., rows], (0, longest - len(rows))) for rows in sets])


def maximise(likelihood: Likelihood, start: Tensor, sigma: float, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The best coefficients from each start, and their losses, by L-BFGS in the metric of the Hessian at the start."""
    rule = likelihood.rule(start, sigma)
    hessian, at_start = likelihood.hessian(start, sigma, rule, precision)
    values, vectors = torch.linalg.eigh(hessian)
    # The loss is not convex. Along flat and downward directions, steps are kept to a moderate length.
    floor = 0.15 * likelihood.weights.sum(dim=1, keepdim=True)
    root = vectors * (values.abs() + floor).rsqrt()[:, None]

    def objective(coefficients: Tensor) -> Evaluation:
        return likelihood.loss(coefficients, sigma, rule, precision)

    return minimize_batch(objective, start, root, TOLERANCE, at_start)
