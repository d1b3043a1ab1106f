"""The likelihood of a stochastic expansion on several sets of runs at once, and its maximum at a given σ."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.memory import cache_size, chunks
from torchpce.core.optimize import Evaluation, minimize_batch
from torchpce.expansion import Basis
from torchpce.inputs import Inputs
from torchpce.polynomials.indices import unique_indices
from torchpce.stochastic.latent import Rule, fine_rule

#: A gain in log likelihood that is too small to matter.
TOLERANCE = 0.05


class Layout(torch.nn.Module):
    """Terms grouped by their degree in the latent variable, so that a sum over them is two matrix products.

    Args:
        inputs: The inputs.
        indices: ``(terms, d + 1)`` multi-indices, with the latent degree last.

    Attributes:
        basis: The distinct polynomials of the inputs.
        columns, degrees: ``(terms,)`` each term's place in ``basis``, and its latent degree.
    """

    columns: Tensor
    degrees: Tensor
    places: Tensor

    def __init__(self, inputs: Inputs, indices: Tensor) -> None:
        super().__init__()
        distinct, columns = unique_indices(indices[:, :-1])
        self.basis, self.degree = Basis(inputs, indices=distinct), int(indices[:, -1].max())
        self.register_buffer("columns", columns)
        self.register_buffer("degrees", indices[:, -1].clone())
        self.register_buffer("places", indices[:, -1] * len(distinct) + columns)

    def table(self, coefficients: Tensor) -> Tensor:
        """``(..., degree + 1, columns)`` from ``(..., terms)``, with zeros for the terms left out."""
        table = coefficients.new_zeros(*coefficients.shape[:-1], (self.degree + 1) * len(self.basis))
        return table.index_copy(-1, self.places, coefficients).unflatten(-1, (self.degree + 1, -1))


@dataclass(frozen=True)
class Likelihood:
    """Negative log likelihoods of ``(batch, terms)`` coefficients. A batch of 1 in the runs serves any batch.

    Attributes:
        design: ``(batch, columns, n)`` the polynomials of the inputs. Runs come last, which suits the products.
        y, weights: ``(batch, n)``. Shorter sets of runs are padded with weight 0.
        layout: Each term's place among the columns and the latent degrees.
        latent: The latent variable.
    """

    design: Tensor
    y: Tensor
    weights: Tensor
    layout: Layout
    latent: str

    @classmethod
    def of(cls, layout: Layout, latent: str, x: Tensor, y: Tensor, weights: Tensor) -> "Likelihood":
        """On all runs. Single precision halves the time, and its rounding is far below the quadrature's error."""
        design, y, weights = (v[None].float().contiguous() for v in (layout.basis(x).T, y, weights))
        return cls(design, y, weights, layout, latent)

    def on(self, sets: Sequence[Tensor]) -> "Likelihood":
        """A batch with these rows of a batch of 1."""
        size = max(map(len, sets))
        design, y, weights = (
            torch.stack([pad(values[0][..., rows], (0, size - len(rows))) for rows in sets])
            for values in (self.design, self.y, self.weights)
        )
        return dataclasses.replace(self, design=design, y=y, weights=weights)

    def rule(self, coefficients: Tensor, sigma: float, gap: float = 1.9, ignored: float = 1e-3) -> Rule:
        """A rule that is fine enough near these coefficients."""
        return fine_rule(self.latent, self._offsets(coefficients, sigma).mT.flatten(0, 1), gap, ignored)

    def log_densities(self, coefficients: Tensor, sigma: float) -> Tensor:
        """``(batch, n)`` by a finer rule than fitting uses, since a run may fall between the teeth of a comb."""
        values = self._by_run(coefficients, sigma, self.rule(coefficients, sigma, 1.5, 1e-4))[0]
        return values - math.log(sigma * (2 * math.pi) ** 0.5)

    def loss(self, coefficients: Tensor, sigma: float, rule: Rule, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The losses up to a constant, with a normal prior of this precision on each coefficient, and the gradients."""
        return self._total(coefficients, precision, *self._by_run(coefficients, sigma, rule))

    def _total(self, coefficients: Tensor, precision: Tensor, values: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        gradient = (slopes.mul_(self.weights[:, None]) @ self.design.mT).flatten(1)[:, self.layout.places]
        pull = precision * coefficients
        likelihood = (values * self.weights).sum(dim=1, dtype=coefficients.dtype)
        return (pull * coefficients).sum(dim=1) / 2 - likelihood, pull - gradient

    def information(self, coefficients: Tensor, sigma: float, rule: Rule) -> Tensor:
        """``(batch, terms, terms)`` summed outer products of the runs' scores: near the Hessian, and never negative."""
        slopes = self._by_run(coefficients, sigma, rule)[1] * self.weights[:, None].sqrt()
        scores = (self.design[:, self.layout.columns] * slopes[:, self.layout.degrees]).to(coefficients)
        return scores @ scores.mT

    def hessian(self, coefficients: Tensor, sigma: float, rule: Rule, precision: Tensor) -> tuple[Tensor, Evaluation]:
        """``(batch, terms, terms)`` second derivatives of the losses, and what ``loss`` gives, from one pass."""
        values, slopes, seconds = self._by_run(coefficients, sigma, rule, second=True)
        matrix = self._assemble(coefficients, slopes, seconds, rule) + precision.diag()
        return matrix, self._total(coefficients, precision, values, slopes)

    def _assemble(self, coefficients: Tensor, slopes: Tensor, seconds: Tensor, rule: Rule) -> Tensor:
        design, degrees, size = self.design[:, self.layout.columns], self.layout.degrees, len(rule.table)
        by_run = slopes[:, :, None] * slopes[:, None] - seconds.unflatten(1, (size, size))
        by_run = by_run * self.weights[:, None, None]
        if self.design.shape[1] ** 2 <= 3 * len(degrees):  # With few columns, one product over their pairs is faster.
            pairs, places = (self.design[:, :, None] * self.design[:, None]).flatten(1, 2), self.layout.places
            sums = (by_run.flatten(1, 2) @ pairs.mT).view(len(by_run), size, size, *[self.design.shape[1]] * 2)
            return sums.transpose(2, 3).flatten(3).flatten(1, 2)[:, places][..., places].to(coefficients)
        result = coefficients.new_zeros(*coefficients.shape, len(degrees))
        for k in range(size):
            rows = (degrees == k).nonzero()[:, 0]
            result[:, rows] = (design[:, rows] @ (design * by_run[:, k, degrees]).mT).to(result)
        return result

    def _offsets(self, coefficients: Tensor, sigma: float) -> Tensor:
        """``(batch, degree + 1, n)`` the coefficients of ``(y - expansion) / σ`` in the latent polynomials."""
        offsets = self.layout.table((coefficients / -sigma).to(self.design)) @ self.design
        offsets[:, 0].add_(self.y, alpha=1 / sigma)
        return offsets

    def _by_run(self, coefficients: Tensor, sigma: float, rule: Rule, second: bool = False) -> list[Tensor]:
        """Each run's log density up to a constant; then its density's derivatives in the amplitudes, over itself."""
        offsets, blocks = self._offsets(coefficients, sigma), []
        table = rule.table.expand(len(offsets), -1, -1)
        for part in chunks(
            offsets.shape[-1], len(offsets) * table.shape[-1], budget=cache_size(offsets) // 2, least=64
        ):
            scores = torch.bmm(table.mT, offsets[..., part])
            shares = torch.addcmul(rule.log_weights[:, None], scores, scores, value=-0.5)
            peaks = shares.amax(dim=1, keepdim=True)
            totals = shares.sub_(peaks).clamp_(min=-40).exp_().sum(dim=1, keepdim=True)
            block = [(peaks + totals.log())[:, 0]]
            if second:
                pairs = (table[:, :, None] * table[:, None]).flatten(1, 2)
                block.append(torch.bmm(pairs, scores.square().sub_(1).mul_(shares)).div_(totals * sigma**2))
            block.insert(1, torch.bmm(table, shares.mul_(scores)).div_(totals.mul_(sigma)))
            blocks.append(block)
        return blocks[0] if len(blocks) == 1 else [torch.cat(each, dim=-1) for each in zip(*blocks, strict=True)]


def maximise(likelihood: Likelihood, start: Tensor, sigma: float, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The best coefficients from each start, and their losses, by L-BFGS in the metric of the Hessian at the start."""
    rule = likelihood.rule(start, sigma)
    hessian, first = likelihood.hessian(start, sigma, rule, precision)
    values, vectors = torch.linalg.eigh(hessian)
    # The loss is not convex. Along flat and downward directions, steps are kept to a moderate length.
    floor = 0.15 * likelihood.weights.sum(dim=1, keepdim=True)
    root = vectors * (values.abs() + floor).rsqrt()[:, None]
    return minimize_batch(lambda c: likelihood.loss(c, sigma, rule, precision), start, root, TOLERANCE, first)
