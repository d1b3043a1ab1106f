"""Bayesian compressive sensing by FastLaplace (Babacan, Molina and Katsaggelos 2010).

The model is ``c_i ~ N(0, γ_i)``, ``γ_i ~ Exp(λ/2)``, with a fixed noise variance. Each step makes the one change
to one ``γ_i`` that raises ``log p(y, γ, λ)`` most.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_number
from torchpce.solvers.cross_validation import by_folds
from torchpce.solvers.regression import Regression, Solution

#: Noise variances to try, as shares of the outputs' variance.
NOISE_LEVELS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, *(10.0**-k for k in range(4, 17)))
PATIENCE = 2
_SHORTLIST = 4
# A sparsity factor this far below the column's square is rounding.
_ROUNDING = 1e-10


def bcs(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    noise: float | None = None,
    tolerance: float = 0.1,
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """FastLaplace. The result has the posterior mean, and the ``ridge`` and ``noise`` that give its covariance.

    Args:
        design, y, sample_weight, intercept, random_state: As for ``lars``.
        noise: The noise variance. By default 5-fold cross-validation chooses it.
        tolerance: The gain in log density below which the search stops.
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    if noise is None:
        return by_folds(lambda part: bcs_path(part, tolerance), problem, 5, PATIENCE, random_state)
    check_number("noise", noise, above=0)
    return _FastLaplace(problem).solve(noise, tolerance) if problem.scatter else problem.empty()


def bcs_path(problem: Regression, tolerance: float = 0.1) -> Iterator[Solution]:
    """The solutions at falling noise levels, each started from the last."""
    if not problem.scatter:
        yield problem.empty()
        return
    search = _FastLaplace(problem)
    for level in NOISE_LEVELS:
        yield search.solve(level * problem.scatter / len(problem.y), tolerance)


class _FastLaplace:
    """The active terms and their γ, with the posterior and Tipping and Faul's factors kept by rank-one updates.

    Everything is in units of the noise variance, so that ``covariance = (ΦᵀΦ + diag(1/γ))⁻¹``. A step reads one short
    vector from the device, and weighs its few possible moves on the host, where γ stays.
    """

    def __init__(self, problem: Regression) -> None:
        self.problem, self.y = problem, problem.centre(problem.y)
        scales = problem.inverse_norms
        self.squares = torch.where(scales > 0, scales**-2, 0.0)
        self.most = min(len(self.y) - problem.intercept, int((scales > 0).sum()))
        self.active: list[int] = []
        self.columns = self.y.new_zeros(self.most, len(self.y))
        self.gamma, self.noise = np.zeros(0), 1.0

    def solve(self, noise: float, tolerance: float) -> Solution:
        self.gamma, self.noise = self.gamma * (self.noise / noise), noise
        self._deleted = set[int]()
        self._refresh()
        for _ in range(20 * self.most + 200 if self.most else 0):
            if not self._step(tolerance):
                break
        self._refresh(factors=False)
        zeros = torch.zeros_like(self.squares)
        coefficients = zeros.index_copy(0, self._places(), self.mean * noise**0.5)
        ridge = zeros.index_copy(0, self._places(), self.y.new_tensor(1 / self.gamma))
        return Solution(self.problem.with_intercept(coefficients), order=tuple(self.active), ridge=ridge, noise=noise)

    def _places(self) -> Tensor:
        return torch.tensor(self.active, dtype=torch.long, device=self.y.device)

    def _refresh(self, factors: bool = True) -> None:
        """Recompute what the updates keep, from an orthogonal factorisation."""
        k = len(self.active)
        q, r = torch.linalg.qr(torch.cat([self.columns[:k].T, self.y.new_tensor(self.gamma**-0.5).diag()]))
        q, y = q[: len(self.y)], self.y / self.noise**0.5
        root = torch.linalg.solve_triangular(r, torch.eye(k).to(r), upper=True)
        self.mean = root @ (y @ q)
        if factors:
            self.covariance = root @ root.T
            self.sparsity = self.squares - (self.problem.columns @ q).square().sum(dim=1)
            self.quality = self.problem.correlate(self.problem.centre(y - q @ (y @ q)))
            # A term may enter while its sparsity is above this: never an active one.
            self._floors = (_ROUNDING * self.squares).index_fill(0, self._places(), torch.inf)

    def _step(self, tolerance: float) -> bool:
        k = len(self.active)
        rate = 2 * (k - 1) / float(self.gamma.sum()) if k > 1 else 0.0
        # A term can enter only if q² > s + λ. Those that exceed this most are the ones to weigh.
        ratios = self.quality.square().div_(self.sparsity + rate).masked_fill_(self.sparsity <= self._floors, 0.0)
        ratios, best = ratios.topk(min(_SHORTLIST, len(ratios)) if k < self.most else 0)
        known = self.covariance.diagonal(), self.sparsity.take(best), self.mean, self.quality.take(best), ratios, best
        values, count = torch.cat(known).cpu().numpy(), k + len(best)
        spreads, centres, (leads, terms) = values[:count], values[count : 2 * count], values[2 * count :].reshape(2, -1)
        with np.errstate(all="ignore"):
            s = np.concatenate([1 / spreads[:k] - 1 / self.gamma, spreads[k:]]).clip(1e-300)
            q2 = np.concatenate([centres[:k] / spreads[:k], centres[k:] * (leads > 0)]) ** 2
            both = np.zeros((2, count))
            both[0], both[1, :k] = np.fmax((2 * q2 / (s + np.sqrt(s * s + 4 * rate * q2)) - 1) / s, 0), self.gamma
            scaled = both * s
            shares = q2 * both / (1 + scaled) - np.log1p(scaled) - rate * both
            gains = shares[0] - shares[1]
        place = int(gains.argmax())
        if not gains[place] > 2 * tolerance:
            return False
        gamma, spread, centre = float(both[0, place]), float(spreads[place]), float(centres[place])
        if place >= k:
            self._add(int(terms[place - k]), gamma, spread, centre)
        else:
            self._change(place, gamma, spread, centre)
        return True

    def _add(self, term: int, gamma: float, sparsity: float, quality: float) -> None:
        k, pad = len(self.active), torch.nn.functional.pad
        column = self.problem.centre(self.problem.columns[term])
        vector = pad(torch.mv(self.covariance, torch.mv(self.columns[:k], column)).neg_(), (0, 1), value=1.0)
        self.active.append(term)
        self.columns[k], self.gamma, self._floors[term] = column, np.append(self.gamma, gamma), torch.inf
        self.covariance, self.mean = pad(self.covariance, (0, 1, 0, 1)), pad(self.mean, (0, 1))
        self._update(vector, 1 / (1 / gamma + sparsity), quality)

    def _change(self, place: int, gamma: float, variance: float, mean: float) -> None:
        old, term = float(self.gamma[place]), self.active[place]
        # One over the change in prior precision; 0 for a deletion, where that change is infinite.
        softness = gamma * old / (old - gamma)
        self._update(self.covariance[place].clone(), -1 / (variance + softness), mean)
        self.gamma[place] = gamma
        if gamma == 0:
            # λ moves with the number of terms, so a marginal term could come and go for ever.
            if term not in self._deleted:
                self._floors[term] = _ROUNDING * self.squares[term]
            self._deleted.add(term)
            last = len(self.active) - 1  # This one takes the free place.
            order = [last if j == place else j for j in range(last)]
            self.columns[place], self.gamma = self.columns[last].clone(), self.gamma[order]
            self.active, kept = [self.active[j] for j in order], self.y.new_tensor(order, dtype=torch.long)
            self.mean, self.covariance = self.mean[kept], self.covariance.index_select(0, kept).index_select(1, kept)

    def _update(self, vector: Tensor, factor: float, weight: float) -> None:
        """Adding, changing and deleting a term are all this one update."""
        effect = self.problem.correlate(torch.mv(self.columns[: len(vector)].T, vector))
        self.covariance.addcmul_(vector[:, None], vector, value=factor)
        self.mean.add_(vector, alpha=factor * weight)
        self.sparsity.addcmul_(effect, effect, value=-factor)
        self.quality.add_(effect, alpha=-factor * weight)
