"""Samples from other distributions than the inputs', with the weights that keep a basis orthonormal.

All work in independent normal scores, each of which sets one coordinate of the germ. So any marginal works.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import scipy.stats
import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.core.modes import cached_property
from torchpce.expansion import Basis

# A grid of cells in each normal score. A fit refuses runs beyond 12.
_REACH = 11.0
_CELLS = 2**13
#: Rejection sampling proposes this many points at a time.
BATCH = 4096


@dataclass(frozen=True)
class WeightedScores:
    """``(n, d)`` normal scores, and ``(n,)`` the inputs' density over the sample's."""

    scores: Tensor
    weights: Tensor


class WeightedSampler:
    """The schemes of appendix A.2 of Lüthen, Marelli and Sudret (2021), for one basis."""

    def __init__(self, basis: Basis, rng: np.random.Generator) -> None:
        self.basis = basis
        self.rng = rng
        self.indices = basis.indices

    def christoffel(self, n: int) -> WeightedScores:
        """From the inputs' density times the mean square of the terms (Cohen and Migliorati 2017).

        The survey's equilibrium measure is only the limit of that density, and does not keep the basis orthonormal.
        """
        scores = self._induced_scores(n)
        mean_squares, _ = self._mean_and_largest_squares(scores)
        return WeightedScores(scores, 1 / mean_squares)

    def coherence_optimal(self, n: int) -> WeightedScores:
        """From the inputs' density times the largest square of a term, by rejection from the Christoffel sample."""
        accepted_scores = []
        accepted_squares = []
        all_ratios = []
        count = 0
        while count < n:
            scores = self._induced_scores(BATCH)
            mean_squares, largest_squares = self._mean_and_largest_squares(scores)
            ratios = largest_squares / mean_squares  # At most the number of terms.
            accepted = torch.from_numpy(self.rng.random(BATCH)) * len(self.basis) < ratios
            accepted_scores.append(scores[accepted])
            accepted_squares.append(largest_squares[accepted])
            all_ratios.append(ratios)
            count += int(accepted.sum())
        normaliser = torch.cat(all_ratios).mean()
        return WeightedScores(torch.cat(accepted_scores)[:n], normaliser / torch.cat(accepted_squares)[:n])

    def asymptotic(self, n: int) -> WeightedScores:
        """The Chebyshev distribution over a bounded input's probability, and a uniform ball in the others' scores."""
        inputs = self.basis.inputs
        scores = self.rng.standard_normal((n, len(inputs)))
        weights = np.ones(n)
        in_ball = []
        for i, marginal in enumerate(inputs.marginals):
            if marginal.is_discrete:
                continue
            if marginal.is_bounded and i not in inputs.correlated:
                angles = np.pi * self.rng.random(n)
                scores[:, i] = scipy.special.ndtri(np.sin(angles / 2) ** 2).clip(-8, 8)
                weights *= np.pi / 2 * np.sin(angles)
            else:
                in_ball.append(i)

        if in_ball:
            d = len(in_ball)
            radius = self._ball_radius(in_ball)
            lengths = radius * self.rng.random(n) ** (1 / d)
            stretches = lengths / np.linalg.norm(scores[:, in_ball], axis=1)
            scores[:, in_ball] *= stretches[:, None]
            # The ball's volume times the normal density at its centre.
            log_central_weight = d * math.log(radius / 2**0.5) - math.lgamma(d / 2 + 1)
            weights *= np.exp(log_central_weight - lengths**2 / 2)
        return WeightedScores(torch.from_numpy(scores.clip(-_REACH, _REACH)), torch.from_numpy(weights))

    def _ball_radius(self, in_ball: list[int]) -> float:
        """A radius in these inputs' scores that holds all but a thousandth of each term's square.

        The survey's radius, √(4p + 2), cuts off much of the top terms, and with many inputs most of the distribution.
        """
        cdfs = self._induced_cdfs[in_ball].flatten(0, 1)
        in_bulk = ((cdfs > 5e-4) & (cdfs < 1 - 5e-4)).any(dim=0)
        along_an_axis = float(self._edges[1:][in_bulk].abs().max())
        degree = int(self.indices[:, in_ball].sum(dim=1).max())
        in_all_inputs = scipy.stats.chi2.isf(1e-3, len(in_ball) + 2 * degree) ** 0.5
        return max(along_an_axis, in_all_inputs)

    @cached_property
    def _edges(self) -> Tensor:
        return torch.linspace(-_REACH, _REACH, _CELLS + 1, dtype=torch.float64, device="cpu")

    @cached_property
    def _induced_cdfs(self) -> Tensor:
        """``(d, degree + 1, cells)`` the distribution function of each density ``ψ² f``, at the cells' upper edges."""
        inputs = self.basis.inputs
        centres = (self._edges[1:] + self._edges[:-1]) / 2
        x = inputs.from_scores(centres[:, None].expand(-1, len(inputs)))
        table = self.basis.table(x).transpose(0, 1)
        degree = table.shape[1] - 1
        for i in inputs.correlated:  # Here the germ is the score itself, which the map would lose to rounding.
            table[i] = inputs.families[i](centres, degree).T
        normal_density = (-centres.square() / 2).exp()
        masses = (table.square().nan_to_num(0.0) * normal_density).cumsum(dim=-1)
        return masses / masses[..., -1:].clamp_min(1e-300)

    def _induced_scores(self, n: int) -> Tensor:
        """``(n, d)`` scores: pick a term at random, then each coordinate from the density of that term's factor."""
        terms = torch.from_numpy(self.rng.integers(len(self.basis), size=n))
        degrees = self.indices[terms]
        levels = torch.from_numpy(self.rng.random(degrees.shape))
        within_cells = torch.from_numpy(self.rng.random(degrees.shape))

        # Each raised by its degree, an input's distribution functions join in one rising row, for a single search.
        raised = self._induced_cdfs + torch.arange(self._induced_cdfs.shape[1], device="cpu")[:, None]
        places = torch.searchsorted(raised.flatten(1), (levels + degrees).T.contiguous()).T
        cells = (places - degrees * _CELLS).clamp(0, _CELLS - 1)
        cell_width = 2 * _REACH / _CELLS
        return (cells + within_cells) * cell_width - _REACH

    def _mean_and_largest_squares(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """``(n,)`` each: the mean and the largest square of the terms at ``(n, d)`` scores."""
        x = self.basis.inputs.from_scores(scores)
        means = []
        largest = []
        for part in chunks(len(x), len(self.basis), budget=2**21):
            squares = self.basis(x[part]).square()
            means.append(squares.mean(dim=1))
            largest.append(squares.amax(dim=1))
        return torch.cat(means), torch.cat(largest)
