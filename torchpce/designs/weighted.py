"""Samples from other laws than the inputs', with the weights that keep a basis orthonormal.

All work in independent normal scores, each of which sets one coordinate of the germ. So any marginal works.
"""

import math
from functools import cached_property

import numpy as np
import scipy.special
import scipy.stats
import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.expansion import Basis

# A grid of cells in each normal score. A fit refuses runs beyond 12.
_REACH, _CELLS = 11.0, 2**13
#: ``(n, d)`` normal scores, and ``(n,)`` the inputs' density over the sample's.
Weighted = tuple[Tensor, Tensor]


class WeightedSampler:
    """The schemes of appendix A.2 of Lüthen, Marelli and Sudret (2021), for one basis."""

    def __init__(self, basis: Basis, rng: np.random.Generator) -> None:
        self.basis, self.rng, self.indices = basis, rng, basis.indices

    def christoffel(self, n: int) -> Weighted:
        """From the inputs' law times the mean square of the terms (Cohen and Migliorati 2017).

        The survey's equilibrium measure is only the limit of that law, and does not keep the basis orthonormal.
        """
        scores = self._induced(n)
        return scores, 1 / self._squares(scores)[0]

    def coherence_optimal(self, n: int) -> Weighted:
        """From the inputs' law times the largest square of a term, by rejection from the Christoffel sample."""
        kept, bounds, shares = list[Tensor](), [], []
        while sum(map(len, kept)) < n:
            scores = self._induced(4096)
            mean, largest = self._squares(scores)
            shares.append(largest / mean)
            accepted = torch.from_numpy(self.rng.random(len(scores))) * len(self.basis) < shares[-1]
            kept.append(scores[accepted])
            bounds.append(largest[accepted])
        return torch.cat(kept)[:n], torch.cat(shares).mean() / torch.cat(bounds)[:n]

    def asymptotic(self, n: int) -> Weighted:
        """Chebyshev's law over a bounded input's probability, and a uniform ball in the others' scores."""
        laws, rng = self.basis.inputs.marginals, self.rng
        scores, weights = rng.standard_normal((n, len(laws))), np.ones(n)
        free = [i for i, law in enumerate(laws) if not law.is_discrete]
        ball = [i for i in free if not laws[i].is_bounded or i in self.basis.inputs.correlated]
        for i in sorted(set(free) - set(ball)):
            angles = np.pi * rng.random(n)
            scores[:, i] = scipy.special.ndtri(np.sin(angles / 2) ** 2).clip(-8, 8)
            weights *= np.pi / 2 * np.sin(angles)
        if d := len(ball):
            # The survey's radius, √(4p + 2), cuts off much of the top terms, and with many inputs most of the law.
            tails = self._cumulative[ball].flatten(0, 1)
            reach = float(self._edges[1:][((tails > 5e-4) & (tails < 1 - 5e-4)).any(dim=0)].abs().max())
            radius = max(reach, scipy.stats.chi2.isf(1e-3, d + 2 * int(self.indices[:, ball].sum(dim=1).max())) ** 0.5)
            lengths = radius * rng.random(n) ** (1 / d)
            scores[:, ball] *= (lengths / np.linalg.norm(scores[:, ball], axis=1))[:, None]
            weights *= np.exp(d * math.log(radius / 2**0.5) - math.lgamma(d / 2 + 1) - lengths**2 / 2)
        return torch.from_numpy(scores.clip(-_REACH, _REACH)), torch.from_numpy(weights)

    @cached_property
    def _edges(self) -> Tensor:
        return torch.linspace(-_REACH, _REACH, _CELLS + 1, dtype=torch.float64)

    @cached_property
    def _cumulative(self) -> Tensor:
        """``(d, degree + 1, cells)`` the distribution functions of the laws ``ψ² f``, at the cells' upper edges."""
        centres, inputs = (self._edges[1:] + self._edges[:-1]) / 2, self.basis.inputs
        points = centres[:, None].expand(-1, len(inputs))
        table = self.basis.table(inputs.from_scores(points)).transpose(0, 1)
        for i in inputs.correlated:  # Here the germ is the score itself, which the map would lose to rounding.
            table[i] = inputs.families[i](centres, table.shape[1] - 1).T
        masses = (table.square().nan_to_num(0.0) * (-centres.square() / 2).exp()).cumsum(dim=-1)
        return masses / masses[..., -1:].clamp_min(1e-300)

    def _induced(self, n: int) -> Tensor:
        """Pick a term at random, then each coordinate from the law of that term's factor."""
        degrees = self.indices[torch.from_numpy(self.rng.integers(len(self.basis), size=n))]
        levels, offsets = torch.from_numpy(self.rng.random((2, *degrees.shape)))
        ladder = self._cumulative + torch.arange(self._cumulative.shape[1])[:, None]
        cells = torch.searchsorted(ladder.flatten(1), (levels + degrees).T.contiguous()).T - degrees * _CELLS
        return (cells.clamp(0, _CELLS - 1) + offsets) * (2 * _REACH / _CELLS) - _REACH

    def _squares(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the largest square of the terms."""
        x = self.basis.inputs.from_scores(scores)
        blocks = [self.basis(x[part]).square() for part in chunks(len(x), len(self.basis), budget=2**21)]
        return torch.cat([each.mean(dim=1) for each in blocks]), torch.cat([each.amax(dim=1) for each in blocks])
