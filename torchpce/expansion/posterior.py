"""``Posterior``: what a method knows about an expansion's coefficients, in the form that statistics read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.expansion.basis import Basis

#: How many draws a posterior gives, so that those of several outputs line up.
DRAWS = 1024
_MIXING_RANK = 12

#: From ``(groups, d)`` masks of inputs to the variance that a basis leaves out in each group.
Remainder = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Draws:
    """Some draws of the coefficients.

    Attributes:
        coefficients: ``(draws, terms, m)``.
        remainder: For a series that goes on beyond the basis: from ``(groups, d)`` masks of inputs to
            ``(draws, groups, m)``, the variance of the terms left out that depend on those inputs alone.
        is_fresh: Whether the coefficients were made for this batch alone, and so may be overwritten.
    """

    coefficients: Tensor
    remainder: Remainder | None = None
    is_fresh: bool = False


class DrawnFunction(Protocol):
    """The outputs as a function of ``(k, d)`` physical points, differentiable in them. Several add a last axis."""

    def mean(self, x: Tensor) -> Tensor:
        """``(k,)`` the prediction."""

    def draws(self, x: Tensor, count: int) -> Tensor:
        """``(k, count)`` the first of at least 256 joint posterior draws, in random order and always the same."""


@dataclass(frozen=True)
class Posterior:
    """A distribution over the coefficients of a basis. With the mean alone, it is a plain expansion.

    Attributes:
        basis: The terms.
        mean: ``(terms, m)`` mean of the coefficients.
        draws: Gives batches of draws, the same ones at each call.
        variance: ``(terms, m)`` variance of the coefficients, which adds to the expected output variance.
        remainder: As in ``Draws``, without the first axis.
        function: Where the coefficients only approximate the outputs: the outputs themselves, for what is sampled.
        draw_count: How many draws there are. Only one that holds all outputs may have fewer than ``DRAWS``.
        may_be_too_rough: Whether to doubt the variance that the draws' own roughness adds to that of the mean.
    """

    basis: Basis
    mean: Tensor
    draws: Callable[[], Iterator[Draws]] | None = None
    variance: Tensor | None = None
    remainder: Remainder | None = None
    function: DrawnFunction | None = None
    draw_count: int = DRAWS
    may_be_too_rough: bool = False

    def rescaled(self, shift: Tensor, scale: Tensor) -> "Posterior":
        """The posterior of ``shift + scale * y``, for ``(m,)`` vectors. The basis must hold the constant."""
        offset = self.basis.is_constant[:, None] * shift
        return Posterior(
            basis=self.basis,
            mean=offset + scale * self.mean,
            draws=None if self.draws is None else partial(_rescaled_draws, self.draws, offset, scale),
            variance=None if self.variance is None else scale**2 * self.variance,
            remainder=_rescaled_remainder(self.remainder, scale),
            function=None if self.function is None else _RescaledFunction(self.function, shift, scale),
            draw_count=self.draw_count,
            may_be_too_rough=self.may_be_too_rough,
        )


@dataclass(frozen=True)
class SharedCovariance:
    """One matrix, ``diag(diagonal) + sign · root rootᵀ``, times a scale for each output (Manfredi 2025, section 6).

    Attributes:
        diagonal: ``(terms,)``.
        root: ``(terms, rank)``.
        sign: 1 or -1.
        scales: ``(m,)``.
    """

    diagonal: Tensor
    root: Tensor
    sign: int
    scales: Tensor

    def variances(self) -> Tensor:
        """``(terms, m)`` each coefficient's variance."""
        relative = self.diagonal + self.sign * self.root.square().sum(dim=1)
        return relative.clamp_min(0)[:, None] * self.scales

    def matrix(self, places: Tensor) -> Tensor:
        """``(k, k)`` the shared matrix, for the terms at ``(k,)`` places."""
        root = self.root[places]
        return self.diagonal[places].diag().addmm(root, root.T, alpha=self.sign)


@dataclass(frozen=True)
class _RescaledFunction:
    function: DrawnFunction
    shift: Tensor
    scale: Tensor

    def mean(self, x: Tensor) -> Tensor:
        return self.shift + self.scale * self.function.mean(x)

    def draws(self, x: Tensor, count: int) -> Tensor:
        return self.shift + self.scale * self.function.draws(x, count)


class ThinnedDraws(NamedTuple):
    """``(count, terms, m)`` draws of the coefficients, if any, and the ``(count, m)`` variance that they leave out."""

    coefficients: Tensor | None
    hidden_variance: Tensor


@torch.no_grad()
def thinned_draws(posterior: Posterior, count: int) -> ThinnedDraws:
    """Return up to ``count`` of a posterior's draws, chosen at random but always the same."""
    mean = posterior.mean
    if posterior.draws is None:
        return ThinnedDraws(None, mean.new_zeros(0, mean.shape[1]))
    all_inputs = torch.ones(1, len(posterior.basis.inputs), dtype=torch.bool, device=mean.device)
    is_chosen = np.random.default_rng(0).permutation(posterior.draw_count) < count
    kept = []
    start = 0
    for batch in posterior.draws():
        end = start + len(batch.coefficients)
        rows = torch.from_numpy(np.flatnonzero(is_chosen[start:end])).to(mean.device)
        hidden = batch.remainder(all_inputs) if batch.remainder else 0 * batch.coefficients[:, :1]
        kept.append(torch.cat([batch.coefficients[rows], hidden[rows]], dim=1))
        start = end
    joined = torch.cat(kept)
    return ThinnedDraws(joined[:, :-1], joined[:, -1])


def drawn_series(basis: Basis, coefficients: Tensor, x: Tensor, prediction: object = None) -> Tensor:
    """Return the ``(count, k, m)`` values of ``(count, terms, m)`` coefficients at ``(k, d)`` points: their paths."""
    values = basis.combine(x, coefficients.movedim(0, 1).flatten(1))
    return values.unflatten(1, (len(coefficients), -1)).transpose(0, 1)


def recycled(draws: Tensor, count: int) -> Tensor:
    """Return ``count`` rows of ``(draws, ...)`` values: evenly spaced ones, or repeats if there are too few."""
    if count == len(draws):
        return draws
    return draws[torch.arange(count, device=draws.device) * len(draws) // max(count, 1)]


def in_batches(
    mean: Tensor,
    deviations: Tensor,
    variances: Tensor,
    remainder: Callable[[Tensor, Tensor], Tensor] | None = None,
    mixing: Tensor | None = None,
    width: int | None = None,
    hidden: Tensor | None = None,
) -> Iterator[Draws]:
    """Draws for outputs whose coefficients have one covariance, up to a factor.

    Args:
        mean: ``(terms, m)``.
        deviations: ``(draws or more, terms)`` independent draws with that covariance.
        variances: ``(draws, m)`` the factors.
        remainder: From some rows of ``hidden`` and from masks to a batch's remainder.
        mixing: From ``output_mixing``, for several outputs. Each draw then borrows the deviations of the next few.
        width: The number of outputs to size the batches for, if not ``m``.
        hidden: ``(draws, m)`` what the remainder depends on; by default ``variances``.
    """
    if mixing is None:
        mixing = mean.new_ones(1, 1)
    if hidden is None:
        hidden = variances
    count = len(variances)
    draws = torch.arange(len(deviations), device=mean.device)
    borrowed = (draws[:count, None] + draws[: len(mixing)]) % len(deviations)
    numbers_per_draw = len(mean) * (width or mean.shape[1])
    for part in chunks(count, numbers_per_draw, budget=2**21):
        loadings = mixing * variances[part, None].sqrt()
        coefficients = torch.baddbmm(mean, deviations[borrowed[part]].mT, loadings)
        yield Draws(coefficients, None if remainder is None else partial(remainder, hidden[part]), is_fresh=True)


def output_mixing(samples: Tensor) -> Tensor:
    """``(rank, m)`` unit columns whose products are about the correlations of ``(n, m)`` independent samples."""
    samples = samples.detach()
    normalised = samples / samples.norm(dim=0).clamp_min(1e-300)
    _, singular_values, directions = torch.linalg.svd(normalised, full_matrices=False)
    loadings = singular_values[:, None] * directions
    mixing = loadings[:_MIXING_RANK] + 1e-12  # So that a column of zeros has a norm.
    return mixing / mixing.norm(dim=0)


def _rescaled_draws(draws: Callable[[], Iterator[Draws]], offset: Tensor, scale: Tensor) -> Iterator[Draws]:
    for batch in draws():
        coefficients = batch.coefficients
        if batch.is_fresh and not (coefficients.requires_grad or offset.requires_grad or scale.requires_grad):
            coefficients = coefficients.mul_(scale).add_(offset)
        else:
            coefficients = offset.addcmul(coefficients, scale)
        yield Draws(coefficients, _rescaled_remainder(batch.remainder, scale))


def _rescaled_remainder(remainder: Remainder | None, scale: Tensor) -> Remainder | None:
    if remainder is None:
        return None
    return partial(_rescaled_variances, remainder, scale)  # Unlike a closure, this can be pickled.


def _rescaled_variances(remainder: Remainder, scale: Tensor, masks: Tensor) -> Tensor:
    return scale**2 * remainder(masks)
