"""Bayesian compressive sensing by FastLaplace (Babacan, Molina and Katsaggelos 2010).

The model is ``c_i ~ N(0, γ_i)``, ``γ_i ~ Exp(λ/2)``, with a fixed noise variance. Each step makes the one change
to one ``γ_i`` that raises ``log p(y, γ, λ)`` most.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import check_number
from torchpce.solvers.cross_validation import by_folds, one_by_one
from torchpce.solvers.laplace_posteriors import Candidates, Moves, Posteriors
from torchpce.solvers.regression import Regression, Solution

#: Noise variances to try, as shares of the outputs' variance.
NOISE_LEVELS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, *(10.0**-k for k in range(4, 17)))
PATIENCE = 2
# A path that goes on from a solution starts at a noise up to this many times larger.
_NOISE_BACKUP = 4
# Regressions with more numbers than this gain nothing from a batch.
_LARGEST_BATCHED = 2**19
_SLOTS_AT_ONCE = 8
# Beyond this prior variance, in units of the noise, rank-one updates leave too few digits in the mean.
_MOST_UPDATED = 1e6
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

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs([tp.Uniform(-1, 1)] * 3)
        >>> design = tp.Basis(inputs, degree=4)(inputs.sample(25, random_state=0))  # 35 terms, from 25 runs.
        >>> solution = tp.solvers.bcs(design, 1 + 2 * design[:, 3] - design[:, 20])
        >>> (solution.coefficients.abs() > 0.01).nonzero().flatten()
        tensor([ 0,  3, 20])
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    if noise is None:
        paths = partial(bcs_paths, tolerance=tolerance)
        return by_folds(paths, problem, folds=5, patience=PATIENCE, random_state=random_state)
    check_number("noise", noise, above=0)
    if not problem.scatter:
        return problem.empty()
    return _FastLaplace([problem]).solve(np.array([float(noise)]), tolerance)[0]


def bcs_paths(problems: Sequence[Regression], tolerance: float = 0.1) -> Iterator[list[Solution]]:
    """The solutions of some problems at falling noise levels, each started from the last."""
    levels = NOISE_LEVELS
    if (start := problems[0].start) is not None and start.noise is not None:
        highest = _NOISE_BACKUP * start.noise * len(problems[0].y) / (problems[0].scatter or 1.0)
        levels = tuple(level for level in levels if level <= highest) or levels
    path = partial(_solutions, levels=levels, tolerance=tolerance)
    if len(problems) > 1 and problems[0].design.numel() > _LARGEST_BATCHED:
        return one_by_one(lambda problem: (solutions[0] for solutions in path([problem])))(problems)
    return path(problems)


def _solutions(problems: Sequence[Regression], levels: Sequence[float], tolerance: float) -> Iterator[list[Solution]]:
    if not any(problem.scatter for problem in problems):
        yield [problem.empty() for problem in problems]
        return
    search = _FastLaplace(problems)
    variances = np.array([problem.scatter / len(problem.y) or 1.0 for problem in problems])
    for level in levels:
        yield search.solve(level * variances, tolerance)


class _FastLaplace:
    """The search, for a batch of problems. A step reads one small table from the device, and weighs it on the host.

    Attributes:
        terms, gamma: ``(batch, slots)`` the term in each slot and its prior variance, or 0 where the slot is free.
        noise: ``(batch,)`` the noise variances, which are the units of γ.
    """

    def __init__(self, problems: Sequence[Regression]) -> None:
        self._problems = problems
        self._posteriors = Posteriors(problems)
        self._batch = np.arange(len(problems))
        self._most = np.array([_most_terms(problem) for problem in problems])
        starts = [_starting_variances(problem) for problem in problems]
        self.terms = np.zeros((len(problems), 1 + max(map(np.count_nonzero, starts))), dtype=np.int64)
        self.gamma: FloatArray = np.zeros(self.terms.shape)
        self.noise = np.ones(len(problems))
        for terms, gamma, variances in zip(self.terms, self.gamma, starts, strict=True):
            active = np.flatnonzero(variances)
            terms[: len(active)] = active
            gamma[: len(active)] = variances[active]
        self._floors = np.empty_like(self._posteriors.squares)
        self._was_deleted = np.zeros(self._floors.shape, dtype=bool)

    def solve(self, noise: FloatArray, tolerance: float) -> list[Solution]:
        """The solutions at ``(batch,)`` noise variances, from the last ones."""
        self.gamma *= (self.noise / noise)[:, None]
        self.noise = noise
        self._was_deleted[:] = False
        self._floors = _ROUNDING * self._posteriors.squares
        rows, slots = self.gamma.nonzero()
        self._floors[rows, self.terms[rows, slots]] = np.inf
        self._posteriors.refresh(self.terms, self.gamma, noise, self._floors)
        with np.errstate(all="ignore"):
            for _ in range(20 * self._most.max() + 200):
                if not self._step(tolerance):
                    break
        if self.gamma.max() > _MOST_UPDATED:
            self._posteriors.refresh(self.terms, self.gamma, noise, None)
        means = to_numpy(self._posteriors.mean)[:, 0]
        return [self._solution(place, mean) for place, mean in enumerate(means)]

    def _solution(self, place: int, mean: FloatArray) -> Solution:
        problem = self._problems[place]
        noise = float(self.noise[place])
        is_active = self.gamma[place] > 0
        terms = self.terms[place, is_active]
        table = np.zeros((2, problem.terms))
        table[:, terms] = mean[is_active] * noise**0.5, 1 / self.gamma[place, is_active]
        coefficients, ridge = map(problem.y.new_tensor, table)
        return Solution(problem.with_intercept(coefficients), order=tuple(terms.tolist()), ridge=ridge, noise=noise)

    def _step(self, tolerance: float) -> bool:
        """Make each problem's best move, unless it gains no more than the tolerance. Returns whether any was made."""
        counts = (self.gamma > 0).sum(axis=1)
        if counts.max() == self.gamma.shape[1]:
            self.terms = np.pad(self.terms, ((0, 0), (0, _SLOTS_AT_ONCE)))
            self.gamma = np.pad(self.gamma, ((0, 0), (0, _SLOTS_AT_ONCE)))
            self._posteriors.widen(_SLOTS_AT_ONCE)
        rates = np.where(counts > 1, 2 * (counts - 1) / self.gamma.sum(axis=1), 0.0)
        candidates = self._posteriors.candidates(rates)
        gammas, gains = _best_gammas(candidates, self.gamma, rates[:, None], (counts < self._most)[:, None])
        places = gains.argmax(axis=1)
        is_made = gains[self._batch, places] > 2 * tolerance
        if not is_made.any():
            return False
        chosen = gammas[self._batch, places]
        self._posteriors.move(self._moves(candidates, places, chosen, is_made))
        if (chosen[is_made] == 0).any():
            self._posteriors.clear_free_slots(self.gamma)
        return True

    def _moves(self, candidates: Candidates, places: np.ndarray, gammas: FloatArray, is_made: np.ndarray) -> Moves:
        """Give a new γ to some places among the slots and then the shortlist. Returns what the posteriors need."""
        slots, terms = np.zeros((2, len(places)), dtype=np.int64)
        factors, weights = np.zeros((2, len(places)))
        enters = is_made & (places >= self.gamma.shape[1])
        for row, (place, gamma) in enumerate(zip(places.tolist(), gammas.tolist(), strict=True)):
            slot = slots[row] = place if is_made[row] and not enters[row] else self.gamma[row].argmin()
            if enters[row]:
                new = place - self.gamma.shape[1]
                self.terms[row, slot] = candidates.terms[row, new]
                factors[row] = 1 / (1 / gamma + candidates.sparsity[row, new])
                weights[row] = candidates.quality[row, new]
            elif is_made[row]:
                old = self.gamma[row, slot]
                softness = gamma * old / (old - gamma)  # One over the change in prior precision.
                factors[row] = -1 / (candidates.variances[row, slot] + softness)
                weights[row] = candidates.means[row, slot]
            terms[row] = self.terms[row, slot]
            if is_made[row]:
                self.gamma[row, slot] = gamma
                self._set_floor(row, terms[row], is_deleted=gamma == 0)
        return Moves(slots, terms, enters, factors, weights, self._floors[self._batch, terms])

    def _set_floor(self, row: int, term: int, is_deleted: bool) -> None:
        """λ moves with the number of terms, so a marginal term could come and go for ever. It may come back once."""
        may_enter = is_deleted and not self._was_deleted[row, term]
        self._floors[row, term] = _ROUNDING * self._posteriors.squares[row, term] if may_enter else np.inf
        self._was_deleted[row, term] |= is_deleted


def _most_terms(problem: Regression) -> int:
    return min(len(problem.y) - problem.forced_terms, problem.usable_terms) if problem.scatter else 0


def _starting_variances(problem: Regression) -> FloatArray:
    """``(terms,)`` the prior variances in the problem's start, or zeros."""
    start = problem.start
    if start is None or start.ridge is None or start.noise is None:
        return np.zeros(problem.terms)
    ridge = to_numpy(start.ridge)
    return start.noise / np.where(ridge > 0, ridge, np.inf)


def _best_gammas(
    candidates: Candidates, gamma: FloatArray, rates: FloatArray, has_room: np.ndarray
) -> tuple[FloatArray, FloatArray]:
    """For the slots, then the shortlist: each one's best γ, and twice the gain in log density from it."""
    # An active term's factors are those that it would have if it were left out.
    active_sparsity = 1 / candidates.variances - 1 / gamma
    active_quality = candidates.means / candidates.variances
    s = np.maximum(np.concatenate([active_sparsity, candidates.sparsity], axis=1), 1e-300)
    q_squared = np.concatenate([active_quality, candidates.quality], axis=1) ** 2
    may_move = np.concatenate([gamma > 0, (candidates.ratios > 0) & has_room], axis=1)

    # Layer 0 has the best γ and layer 1 the present one, so that one pass gives the density at both.
    gammas = np.zeros((2, *s.shape))
    root = np.sqrt(s * s + 4 * rates * q_squared)
    gammas[0] = np.fmax((2 * q_squared / (s + root) - 1) / s, 0)
    gammas[1, :, : gamma.shape[1]] = gamma
    scaled = gammas * s
    log_densities = q_squared * gammas / (1 + scaled) - np.log1p(scaled) - rates * gammas
    return gammas[0], np.where(may_move, np.fmax(log_densities[0] - log_densities[1], 0), 0.0)
