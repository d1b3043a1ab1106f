"""The sparse expansion in a blend, and the quick look that tells whether its search is worth the time."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.random import normal
from torchpce.expansion import Basis
from torchpce.fitting.jobs import in_order
from torchpce.fitting.members import Candidate, correlation_of
from torchpce.fitting.runs import Runs
from torchpce.fitting.term_selection import search_outputs
from torchpce.fitting.transform_choice import MAPEstimate
from torchpce.gp.likelihood import Factorization, MarginalLikelihood
from torchpce.gp.noise import NoiseFeatures
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import MIXTURE_DRAWS, Field, Member
from torchpce.solvers.candidates import Space
from torchpce.solvers.methods import AUTO_SOLVERS, make_method, scout_of
from torchpce.solvers.omp import OMP
from torchpce.solvers.regression import Regression
from torchpce.solvers.truncations import optimism

_FOLDS = 5
# The quick look ranks so many terms, and offers the solver so many for each row.
_RANKED_TERMS = 1000
_TERMS_PER_ROW = 2
_PATIENCE = 12


class NoiseProfile(NamedTuple):
    """How a noise variance varies: it is ``exp(features(x) @ slopes + offset)`` times its mean at the runs."""

    features: NoiseFeatures
    slopes: Tensor
    offset: Tensor

    @classmethod
    def of(cls, likelihood: MarginalLikelihood, state: Factorization) -> "NoiseProfile | None":
        """That of a process, if its noise varies."""
        if likelihood.noise_features is None:
            return None
        logs = likelihood.noise_features(likelihood.x) @ state.noise.slopes
        return cls(likelihood.noise_features, state.noise.slopes, -logs.exp().mean().log())

    def at(self, x: Tensor) -> Tensor:
        """``(k,)`` the factor at ``(k, d)`` points."""
        return (self.features(x) @ self.slopes + self.offset).exp()


class LinearLatent:
    """A sparse expansion as a ``Latent`` of one state.

    Args:
        model: The expansion.
        noise_share: The share of its scatter that is noise. The rest is the terms that it leaves out.
        shift, scale: ``(1,)`` the latent is ``shift + scale * model``.
        held_out: ``(n,)`` its residuals on folds that chose no terms, in the latent's units.
        profile: How the noise varies, if it does.
    """

    def __init__(
        self,
        model: LinearModel,
        noise_share: float,
        shift: Tensor,
        scale: Tensor,
        held_out: Tensor,
        profile: NoiseProfile | None = None,
    ) -> None:
        self.held_out = held_out
        self.profile = profile
        self.shift = shift
        self.scale = scale
        self.model = model
        self.noise_share = noise_share

    def __len__(self) -> int:
        return 1

    def as_member(self) -> Member:
        """A member without a transform."""
        return Member(self, None, torch.zeros(1, 0, dtype=torch.float64, device="cpu"))

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        mean, spread = self.model.predict(x, variance)
        mean = (self.shift + self.scale * mean)[:, None]
        if spread is None:
            return mean, None
        scatter = self.model.error - self.model.root.square().sum()  # Unlike the noise, it is free of the weights.
        left_out_terms = (1 - self.noise_share) * scatter.clamp_min(0)
        variances = self.scale**2 * (spread + left_out_terms)
        if self.profile is not None:  # Both come from the scatter, which is pooled over quiet and noisy runs.
            variances = variances * self.profile.at(x)[:, None]
        return mean, variances[:, None]

    def noise(self, x: Tensor) -> Tensor:
        noise = (self.noise_share * self.scale**2 * self.model.noise).expand(len(x), 1, 1)
        return noise if self.profile is None else noise * self.profile.at(x)[:, None, None]

    def correlation(self, x: Tensor) -> Tensor:
        basis, root = self.model.error_terms()
        rows = basis(x) @ root
        return correlation_of(rows @ rows.T)

    def unit_field(self, rng: np.random.Generator) -> Field:
        basis, root = self.model.error_terms()
        return partial(_polynomial_field, basis, root, normal(rng, root.shape[1], MIXTURE_DRAWS, like=root))


def expected_sparse_error(polynomial: MAPEstimate, column: int = 0) -> float:
    """About a sparse expansion's relative error: that of OMP on the terms that a PCE-GPR finds largest."""
    likelihood = polynomial.likelihood
    spectrum = likelihood.gram.spectrum(likelihood.split(polynomial.raw_parameters).kernel)
    assert spectrum is not None
    spectrum = spectrum.to(likelihood.y.device)
    basis = spectrum.leading_basis(likelihood.inputs, _RANKED_TERMS)
    design = likelihood.design(basis)
    sizes = (
        spectrum.of(basis) * (likelihood.factorize(polynomial.raw_parameters).conditioned.weights[:, column] @ design)
    ).abs()
    largest = sizes.masked_fill(basis.is_constant, torch.inf).topk(min(len(basis), _TERMS_PER_ROW * len(design)))
    problem = Regression.of(design[:, largest.indices], likelihood.y[:, column], likelihood.weights)

    def cost(error: float, terms: list[int]) -> float:
        return error * optimism(len(basis), len(terms), len(design))

    return OMP.cheapest_set(problem, corrected=True, patience=_PATIENCE, cost=cost).error or 0.0


def sparse_candidate(
    name: str, runs: Runs, column: Tensor, shift: Tensor, scale: Tensor, plain: MAPEstimate, seed: int
) -> Candidate | None:
    """The default sparse expansion, unless it is too large. Its error is that of folds which chose no terms.

    Args:
        name: What a comparison calls it.
        runs: The runs.
        column: ``(1,)`` the output.
        shift, scale: ``(1,)`` the candidate models ``(y - shift) / scale``.
        plain: A process of the same, which tells noise from missing terms.
        seed: Seeds the folds.
    """
    alone = dataclasses.replace(runs, constant=torch.ones_like(runs.constant).index_fill(0, column, False))
    methods = [make_method(solver) for solver in AUTO_SOLVERS]
    try:
        _, (found,) = search_outputs(alone, Space(), methods, scout_of(methods), _FOLDS, seed, in_order)
    except TooLargeError:
        return None
    model = LinearModel(found.search, found.found, found.y)
    factor = found.scale / scale
    n = len(runs.x)
    state = plain.likelihood.factorize(plain.raw_parameters)
    noise = state.noise.rows[:n].mean() * plain.likelihood.total_variance(state)
    noise_share = float((noise / (factor**2 * model.noise).clamp_min(1e-300)).clamp(max=1))
    held_out = factor * (found.search.held_out(found.found) / found.search.designs.roots)[:n]
    profile = NoiseProfile.of(plain.likelihood, state)
    latent = LinearLatent(model, noise_share, (found.shift - shift) / scale, factor, held_out, profile)
    error = float(model.error * factor**2)
    return Candidate(name, latent.as_member(), factor * model.loo_residuals[:, 0], error, len(found.search.folds))


def _polynomial_field(basis: Basis, root: Tensor, scores: Tensor, x: Tensor, count: int) -> Tensor:
    rows = basis(x) @ root
    return rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-150) @ scores[:, :count]
