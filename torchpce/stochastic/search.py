"""Algorithm 2 of Zhu and Sudret (2022): σ, the latent variable and the truncation, by cross-validation.

Everything is in units of the scatter about a fitted mean.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.progress import progress
from torchpce.inputs import Inputs
from torchpce.polynomials import count_terms, total_degree_indices
from torchpce.polynomials.indices import total_degrees, unique_indices
from torchpce.solvers.candidates import Space
from torchpce.stochastic.layout import is_latent
from torchpce.stochastic.likelihood import Likelihood, maximise
from torchpce.stochastic.modules import StochasticExpansion
from torchpce.stochastic.warm_start import SIGMAS, Optimiser, first_guess, path_to, weak_precision

_RUNS_PER_TERM = 6
_MOST_TERMS = 400
_MOST_DEGREE = 9
# Changes of the held-out log likelihood along σ: too small a gain to go on for, and a loss that ends the path.
_GAIN = 0.3
_LOSS = 2.0
_MOST_MISSES = 2
# The best of many scores is lucky, so each polynomial of the inputs in the latent terms must earn this much.
_PRICE = 0.5


@dataclass(frozen=True)
class _Family:
    """Truncations of rising degree: their q-norm, and any cap on their degree in the inputs."""

    q_norm: float
    input_degree: int | None = None


# A distribution of complex shape often changes simply with the inputs, so the last family caps their degree.
_FAMILIES = (_Family(0.5), _Family(0.75), _Family(1.0), _Family(1.0, input_degree=1))


@dataclass(frozen=True)
class Candidate:
    """A set of terms at its best σ.

    Attributes:
        indices: ``(terms, d + 1)`` with the latent degree last.
        likelihood: That of the terms' module, on all runs.
        coefficients: ``(folds, terms)`` each fold's solution.
        score: The held-out log likelihood.
    """

    indices: Tensor
    likelihood: Likelihood
    sigma: float
    coefficients: Tensor
    score: float

    @property
    def columns(self) -> int:
        """The number of polynomials of the inputs that the distribution's shape depends on."""
        return len(self.indices[is_latent(self.indices), :-1].unique(dim=0))

    @property
    def merit(self) -> float:
        """The score, less the price of those."""
        return self.score - _PRICE * self.columns

    @property
    def has_form(self) -> bool:
        """Whether it is rich enough to start a larger candidate."""
        return self.columns != 1 and self.likelihood.layout.degree >= 3


@dataclass(eq=False, repr=False)
class LatentSearch:
    """Candidates for one output.

    Args:
        inputs: The inputs.
        x, y, weights: The runs, with ``y`` the residuals of the mean over their scatter, and weights of mean 1.
        mean_indices: ``(terms, d)`` the terms of the mean, which every candidate has.
        folds: Rows to fit and rows held out.
        seed: Seeds the starting points.
        sigma: σ, if it is not to be chosen.
        optimiser: Solves a batch of likelihoods.
        nodes: The size of a fixed Gauss rule, if any.
    """

    inputs: Inputs
    x: Tensor
    y: Tensor
    weights: Tensor
    mean_indices: Tensor
    folds: Sequence[tuple[Tensor, Tensor]]
    seed: int
    sigma: float | None = None
    optimiser: Optimiser = maximise
    nodes: int | None = None

    def __post_init__(self) -> None:
        self.mean_indices = pad(self.mean_indices.cpu(), (0, 1))
        self.training_rows = [kept for kept, _ in self.folds]
        self.held_rows = [held for _, held in self.folds]
        self.rng = np.random.default_rng(self.seed)
        self.candidates: list[Candidate] = []

    def best_candidate(self, latents: Sequence[str], space: Space) -> Candidate:
        """The winner among these latent variables and truncations."""
        families = [_Family(q_norm) for q_norm in space.q_norms] if space.q_norms else _FAMILIES
        for latent, family in progress(list(product(latents, families)), "Truncations"):
            self._raise_degree(latent, family, space)
        return max(self.candidates, key=lambda candidate: candidate.merit)

    def mode_and_precision(self, candidate: Candidate) -> tuple[Tensor, Tensor]:
        """The ``(terms,)`` coefficients on all runs, from each fold's as a start, and their precision matrix."""
        likelihood = candidate.likelihood
        sigma = candidate.sigma
        prior = weak_precision(candidate.indices).to(self.y)
        solutions, losses = self.optimiser(likelihood, candidate.coefficients, sigma, prior)
        best = solutions[int(losses.argmin())][None]
        best, _ = self.optimiser(likelihood, best, sigma, prior)
        information = likelihood.information(best, sigma, likelihood.rule(best, sigma))
        return best[0], information[0] + prior.diag()

    def _raise_degree(self, latent: str, family: _Family, space: Space) -> None:
        """Try rising degrees until two in a row bring nothing, since a distribution can be symmetric."""
        best_merit = -math.inf
        misses = 0
        candidate = None
        for degree in space.degrees or range(1, _MOST_DEGREE + 1):
            indices = self._indices(degree, family, chosen=space.only is not None)
            if indices is None:
                return
            candidate = self._candidate(latent, indices, smaller=candidate)
            misses = 0 if candidate.merit > best_merit + _GAIN else misses + 1
            best_merit = max(best_merit, candidate.merit)
            if misses == _MOST_MISSES:
                return

    def _indices(self, degree: int, family: _Family, chosen: bool) -> Tensor | None:
        """The mean's terms and a truncation's latent ones, unless those are more than the runs can support."""
        most_terms = math.inf
        if self.candidates and not chosen:
            most_terms = min(_MOST_TERMS, len(self.y) / _RUNS_PER_TERM)
        d = len(self.inputs)
        unordered = tuple(self.inputs.categories)
        most = family.input_degree or degree
        input_caps = [cap if i in unordered else min(cap, most) for i, cap in enumerate(self.inputs.max_degrees)]
        if family.input_degree is None:
            caps = [*input_caps, degree]
            if (
                count_terms(d + 1, degree, q_norm=family.q_norm, max_degrees=caps, unordered=unordered)
                > 50 * most_terms
            ):
                return None
            indices = total_degree_indices(d + 1, degree, q_norm=family.q_norm, max_degrees=caps, unordered=unordered)
        else:
            of_inputs = total_degree_indices(
                d, min(family.input_degree, degree - 1), max_degrees=input_caps, unordered=unordered
            )
            indices = torch.cat([pad(of_inputs, (0, 1), value=k) for k in range(1, degree + 1)])
        wanted = is_latent(indices) & (total_degrees(indices, unordered) <= degree)
        latent_terms = indices[wanted].unique(dim=0)  # Sorted, so that equal sets compare equal.
        if len(latent_terms) > most_terms:
            return None
        return torch.cat([self.mean_indices, latent_terms])

    def _candidate(self, latent: str, indices: Tensor, smaller: Candidate | None) -> Candidate:
        """These terms at their best σ. Families overlap, so they may be known already."""
        for known in self.candidates:
            if known.likelihood.latent == latent and torch.equal(known.indices, indices):
                return known
        module = StochasticExpansion(self.inputs, indices=indices, latent=latent, sigma=SIGMAS[0]).to(self.x.device)
        likelihood = dataclasses.replace(module.batch_likelihood(self.x, self.y, self.weights), nodes=self.nodes)
        candidate = self._best_along_path(likelihood, indices, smaller)
        self.candidates.append(candidate)
        return candidate

    def _best_along_path(self, likelihood: Likelihood, indices: Tensor, smaller: Candidate | None) -> Candidate:
        """Algorithm 1 on all folds in step: one path down σ scores every σ."""
        training = likelihood.on(self.training_rows)
        held = likelihood.on(self.held_rows)
        coefficients, path = self._start_and_path(likelihood, indices, smaller)
        precision = weak_precision(indices).to(self.y)
        # One run far out in a tail must not decide, so the density has a wide floor of small weight.
        floor = math.log(0.1 / len(self.y) / math.pi / 2) - (held.y / 2).square().log1p()
        best = None
        misses = 0
        for sigma in path:
            coefficients, _ = self.optimiser(training, coefficients, sigma, precision)
            if self.sigma is not None and sigma != self.sigma:
                continue
            log_densities = held.log_densities(coefficients, sigma).logaddexp(floor)
            score = float((log_densities * held.weights).sum())
            if best is None or score > best.score + _GAIN:
                misses = 0
            elif score < best.score - _LOSS:
                misses = _MOST_MISSES  # A clear loss ends the path at once.
            else:
                misses += 1
            if best is None or score > best.score:
                best = Candidate(indices, likelihood, sigma, coefficients, score)
            if misses == _MOST_MISSES:
                break
        assert best is not None
        return best

    def _start_and_path(
        self, likelihood: Likelihood, indices: Tensor, smaller: Candidate | None
    ) -> tuple[Tensor, list[float]]:
        """``(folds, terms)`` starts, and the path of σ. A smaller candidate that has found its form hands both on."""
        folds = len(self.training_rows)
        path = list(SIGMAS) if self.sigma is None else path_to(self.sigma)
        if smaller is None or not smaller.has_form:
            start = first_guess(likelihood.on(self.training_rows[:1]), indices, self.rng, self.optimiser)
            return start.expand(folds, -1), path
        _, places = unique_indices(torch.cat([indices, smaller.indices]))
        inherited = places[len(indices) :].to(self.y.device)
        start = self.y.new_zeros(folds, len(indices)).index_copy(1, inherited, smaller.coefficients)
        one_before = max(0, path.index(smaller.sigma) - 1)
        return start, path[one_before:]
