"""Bayesian compressive sensing by FastLaplace (Babacan, Molina and Katsaggelos 2010).

The model is ``c_i ~ N(0, γ_i)``, ``γ_i ~ Exp(λ/2)``, with a fixed noise variance. Each step makes the one change
to one ``γ_i`` that raises ``log p(y, γ, λ)`` most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import check_number
from torchpce.solvers.cross_validation import by_folds
from torchpce.solvers.least_squares import triangular_inverse
from torchpce.solvers.regression import Regression, Solution

#: Noise variances to try, as shares of the outputs' variance.
NOISE_LEVELS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, *(10.0**-k for k in range(4, 17)))
PATIENCE = 2
# A step weighs the entry of this many terms.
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
        path = partial(bcs_path, tolerance=tolerance)
        return by_folds(path, problem, folds=5, patience=PATIENCE, random_state=random_state)
    check_number("noise", noise, above=0)
    if not problem.scatter:
        return problem.empty()
    return _FastLaplace(problem).solve(noise, tolerance)


def bcs_path(problem: Regression, tolerance: float = 0.1) -> Iterator[Solution]:
    """The solutions at falling noise levels, each started from the last."""
    if not problem.scatter:
        yield problem.empty()
        return
    search = _FastLaplace(problem)
    for level in NOISE_LEVELS:
        yield search.solve(level * problem.scatter / len(problem.y), tolerance)


@dataclass(slots=True)
class _Candidates:
    """What a step reads from the device: the state of the active terms, and of a shortlist of the others.

    Attributes:
        variances, means: ``(k,)`` of the active terms' posterior.
        terms: ``(shortlist,)`` the other terms.
        sparsity, quality: ``(shortlist,)`` their factors.
        ratios: ``(shortlist,)`` their ``q² / (s + λ)``; 0 for one that may not enter.
    """

    variances: FloatArray
    means: FloatArray
    terms: FloatArray
    sparsity: FloatArray
    quality: FloatArray
    ratios: FloatArray


class _FastLaplace:
    """The active terms and their γ, with the posterior and Tipping and Faul's factors kept by rank-one updates.

    Everything is in units of the noise variance, so that ``covariance = (ΦᵀΦ + diag(1/γ))⁻¹``. A step reads one short
    vector from the device, and weighs its few possible moves on the host, where γ stays.

    Attributes:
        active: The ``k`` terms in the model.
        columns: ``(most, n)`` their centred columns, in the first ``k`` rows.
        gamma: ``(k,)`` their prior variances.
        mean, covariance: ``(k,)`` and ``(k, k)`` their posterior.
        sparsity, quality: ``(terms,)`` the factors ``s`` and ``q`` of every term.
    """

    mean: Tensor
    covariance: Tensor
    sparsity: Tensor
    quality: Tensor
    # ``(terms,)`` a term may enter while its sparsity is above this: never an active one.
    _floors: Tensor

    def __init__(self, problem: Regression) -> None:
        self.problem = problem
        self.y = problem.centre(problem.y)
        self.squares = torch.where(problem.inverse_norms > 0, problem.inverse_norms**-2, 0.0)
        self.most = min(len(self.y) - problem.forced_terms, problem.usable_terms)
        self.active: list[int] = []
        self.columns = self.y.new_zeros(self.most, len(self.y))
        self.gamma: FloatArray = np.zeros(0)
        self.noise = 1.0
        self._deleted: set[int] = set()

    def solve(self, noise: float, tolerance: float) -> Solution:
        """The solution at a noise variance, from the last one."""
        self.gamma = self.gamma * (self.noise / noise)
        self.noise = noise
        self._deleted.clear()
        self._refresh()
        most_steps = 20 * self.most + 200 if self.most else 0
        for _ in range(most_steps):
            if not self._step(tolerance):
                break
        self._refresh(only_mean=True)

        zeros = torch.zeros_like(self.squares)
        terms = self._active_terms()
        coefficients = zeros.index_copy(0, terms, self.mean * noise**0.5)
        ridge = zeros.index_copy(0, terms, self.y.new_tensor(1 / self.gamma))
        return Solution(self.problem.with_intercept(coefficients), order=tuple(self.active), ridge=ridge, noise=noise)

    def _active_terms(self) -> Tensor:
        return torch.tensor(self.active, dtype=torch.long, device=self.y.device)

    def _refresh(self, only_mean: bool = False) -> None:
        """Recompute what the updates keep, from an orthogonal factorisation."""
        design = self.columns[: len(self.active)].T
        prior_rows = self.y.new_tensor(self.gamma**-0.5).diag()
        q, r = torch.linalg.qr(torch.cat([design, prior_rows]))
        q = q[: len(self.y)]
        root = triangular_inverse(r)
        y = self.y / self.noise**0.5
        projections = y @ q
        self.mean = root @ projections
        if only_mean:
            return
        self.covariance = root @ root.T
        self.sparsity = self.squares - (self.problem.columns @ q).square().sum(dim=1)
        residual = self.problem.centre(y - q @ projections)
        self.quality = self.problem.correlate(residual)
        self._floors = (_ROUNDING * self.squares).index_fill(0, self._active_terms(), torch.inf)

    def _step(self, tolerance: float) -> bool:
        """Make the best move, unless it gains no more than the tolerance. Returns whether it was made."""
        k = len(self.active)
        rate = 2 * (k - 1) / float(self.gamma.sum()) if k > 1 else 0.0
        candidates = self._candidates(rate)
        gammas, gains = _best_moves(candidates, self.gamma, rate)
        place = int(gains.argmax())
        if not gains[place] > 2 * tolerance:
            return False
        gamma = float(gammas[place])
        if place < k:
            self._change(place, gamma, float(candidates.variances[place]), float(candidates.means[place]))
        else:
            new = place - k
            term = int(candidates.terms[new])
            self._add(term, gamma, float(candidates.sparsity[new]), float(candidates.quality[new]))
        return True

    def _candidates(self, rate: float) -> _Candidates:
        """The terms whose γ may move next, for a rate λ."""
        k = len(self.active)
        # A term can enter only if q² > s + λ. Those that exceed this most are the ones to weigh.
        ratios = self.quality.square().div_(self.sparsity + rate)
        ratios.masked_fill_(self.sparsity <= self._floors, 0.0)
        count = min(_SHORTLIST, len(ratios)) if k < self.most else 0
        ratios, terms = ratios.topk(count)

        of_active = (self.covariance.diagonal(), self.mean)
        of_shortlist = (terms, self.sparsity.take(terms), self.quality.take(terms), ratios)
        on_host = torch.cat(of_active + of_shortlist).cpu().numpy()
        shortlist = on_host[2 * k :].reshape(4, count)
        return _Candidates(
            variances=on_host[:k],
            means=on_host[k : 2 * k],
            terms=shortlist[0],
            sparsity=shortlist[1],
            quality=shortlist[2],
            ratios=shortlist[3],
        )

    def _add(self, term: int, gamma: float, sparsity: float, quality: float) -> None:
        """Take in a term with a prior variance γ."""
        k = len(self.active)
        column = self.problem.centre(self.problem.columns[term])
        overlaps = torch.mv(self.columns[:k], column)
        vector = pad(torch.mv(self.covariance, overlaps).neg_(), (0, 1), value=1.0)

        self.active.append(term)
        self.columns[k] = column
        self.gamma = np.append(self.gamma, gamma)
        self._floors[term] = torch.inf
        self.covariance = pad(self.covariance, (0, 1, 0, 1))
        self.mean = pad(self.mean, (0, 1))
        self._update(vector, factor=1 / (1 / gamma + sparsity), weight=quality)

    def _change(self, place: int, gamma: float, variance: float, mean: float) -> None:
        """Give an active term a new γ, where 0 deletes it."""
        old = float(self.gamma[place])
        # One over the change in prior precision; 0 for a deletion, where that change is infinite.
        softness = gamma * old / (old - gamma)
        self._update(self.covariance[place].clone(), factor=-1 / (variance + softness), weight=mean)
        self.gamma[place] = gamma
        if gamma == 0:
            self._delete(place)

    def _delete(self, place: int) -> None:
        """Drop an active term whose γ is 0. The last one takes its place."""
        term = self.active[place]
        # λ moves with the number of terms, so a marginal term could come and go for ever. It may come back once.
        if term not in self._deleted:
            self._floors[term] = _ROUNDING * self.squares[term]
        self._deleted.add(term)

        last = len(self.active) - 1
        order = [last if j == place else j for j in range(last)]
        self.columns[place] = self.columns[last].clone()
        self.gamma = self.gamma[order]
        self.active = [self.active[j] for j in order]
        kept = self.y.new_tensor(order, dtype=torch.long)
        self.mean = self.mean[kept]
        self.covariance = self.covariance.index_select(0, kept).index_select(1, kept)

    def _update(self, vector: Tensor, factor: float, weight: float) -> None:
        """Adding, changing and deleting a term are all this one update, along a ``(k,)`` vector."""
        at_runs = torch.mv(self.columns[: len(vector)].T, vector)
        effect = self.problem.correlate(at_runs)
        self.covariance.addcmul_(vector[:, None], vector, value=factor)
        self.mean.add_(vector, alpha=factor * weight)
        self.sparsity.addcmul_(effect, effect, value=-factor)
        self.quality.add_(effect, alpha=-factor * weight)


def _best_moves(candidates: _Candidates, gamma: FloatArray, rate: float) -> tuple[FloatArray, FloatArray]:
    """For the active terms, then the shortlist: each one's best γ, and twice the gain in log density from it."""
    with np.errstate(all="ignore"):
        # An active term's factors are those that it would have if it were left out.
        active_sparsity = 1 / candidates.variances - 1 / gamma
        active_quality = candidates.means / candidates.variances
        other_quality = np.where(candidates.ratios > 0, candidates.quality, 0.0)
        s = np.concatenate([active_sparsity, candidates.sparsity]).clip(1e-300)
        q_squared = np.concatenate([active_quality, other_quality]) ** 2

        # Row 0 has the best γ and row 1 the present one, so that one pass gives the density at both.
        gammas = np.zeros((2, len(s)))
        root = np.sqrt(s * s + 4 * rate * q_squared)
        gammas[0] = np.fmax((2 * q_squared / (s + root) - 1) / s, 0)
        gammas[1, : len(gamma)] = gamma
        scaled = gammas * s
        log_densities = q_squared * gammas / (1 + scaled) - np.log1p(scaled) - rate * gammas
        return gammas[0], log_densities[0] - log_densities[1]
