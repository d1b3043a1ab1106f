"""Fitted models as members of a mixture, and their weights by the error on runs left out."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion.unit_field import UnitField
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.hmc import Chain, draw_hyperparameters
from torchpce.gp.likelihood import Factorization, MarginalLikelihood
from torchpce.gp.transforms import Transform
from torchpce.models.mixture import MIXTURE_DRAWS, Field, Member
from torchpce.models.process import MOST_ROWS_FOR_DRAWS

T = TypeVar("T")

# These draws of the hyperparameters score a member.
_CHAIN = Chain(draws=10, warm_up=4, leaps=5)
# A blend shares out about so many draws by weight. A member has at most so many states, with its best hyperparameters.
_STATES_IN_ALL = 14
_MOST_STATES = 8
# The best have this much more of the prediction, and all of it in a fit so exact that rounding disturbs the draws.
_LEAD = 0.25
_NEARLY_EXACT = 1e-7
# A log error is known to about 1 / √n, so weights go as the error to the power of minus this times √n.
_SHARPNESS = 0.18
_LEAST_SHARPNESS = 1.0
# A member with less weight than this is dropped: it would cost as much as any other.
_LEAST_WEIGHT = 0.05
# Errors this small are rounding, and count as equal.
_NEGLIGIBLE = 1e-26


@dataclass(frozen=True)
class Candidate:
    """A member before it is weighed.

    Attributes:
        name: What a comparison calls it.
        member: The model.
        loo_residuals: ``(n,)`` the residuals of runs left out, in the units of the output.
        error: Their weighted mean square, or a fairer measure of the same.
        folds: The number of folds behind that error.
        optimism: A factor by which that error is expected to flatter it, beside the others.
    """

    name: str
    member: Member
    loo_residuals: Tensor
    error: float
    folds: int
    optimism: float = 1.0


class ProcessLatent(Ensemble):
    """A Gaussian process of one output at draws of its hyperparameters, as a ``Latent``."""

    def correlation(self, x: Tensor) -> Tensor:
        prepared = self.first.prepare(x)
        return correlation_of(self.first.relative_covariance(prepared, prepared)[0])

    def unit_field(self, rng: np.random.Generator) -> Field:
        return UnitField(self.first, rng, MIXTURE_DRAWS)


def process_member(likelihood: MarginalLikelihood, states: Sequence[Factorization], y: Tensor) -> Member:
    """A process of ``(rows, 1)`` outputs in some states, with any transform that its evidence has."""
    variances = torch.stack([likelihood.total_variance(state) for state in states])
    latent = ProcessLatent(likelihood, states, y, variances)
    assert likelihood.warp is None or isinstance(likelihood.warp, Transform)
    return Member(latent, likelihood.warp, likelihood.split(latent.raw_states).warp)


def process_candidate(name: str, likelihood: MarginalLikelihood, mode: Tensor, y: Tensor, seed: int) -> Candidate:
    """A process, averaged over draws of its hyperparameters about their ``mode``."""
    drawn = []
    if len(mode) and len(y) <= MOST_ROWS_FOR_DRAWS:
        drawn = [
            likelihood.factorize(raw_parameters)
            for raw_parameters in draw_hyperparameters(likelihood, mode, _CHAIN, seed)
        ]
        drawn = [state for state in drawn if not state.conditioned.failed]
    return states_candidate(name, likelihood, likelihood.factorize(mode), drawn, y)


def states_candidate(
    name: str, likelihood: MarginalLikelihood, best: Factorization, drawn: Sequence[Factorization], y: Tensor
) -> Candidate:
    """A process at its best hyperparameters, and at any draws of them."""
    residuals = left_out_residuals(likelihood, drawn or [best])
    weights = likelihood.weights[: len(residuals)]
    error = float(weights @ residuals.square() / weights.sum())
    member = process_member(likelihood, [best, *_spread(drawn, _MOST_STATES - 1)], y)
    member = dataclasses.replace(member, lead=1.0 if error < _NEARLY_EXACT else _LEAD)
    return Candidate(name, member, residuals, error, len(residuals))


def thinned(member: Member) -> Member:
    """A light process with fewer draws of its hyperparameters, since each costs a whole prediction."""
    latent = member.latent
    count = max(1, round(_STATES_IN_ALL * member.weight))
    if not isinstance(latent, ProcessLatent) or count + 1 >= len(latent):
        return member
    raw_states = [latent.raw_states[0], *_spread(list(latent.raw_states[1:]), count)]
    fewer = process_member(
        latent.likelihood, [latent.likelihood.factorize(raw_parameters) for raw_parameters in raw_states], latent.y
    )
    return dataclasses.replace(member, latent=fewer.latent, parameters=fewer.parameters)


def _spread(chain: Sequence[T], count: int) -> list[T]:
    """Up to so many states of a chain, evenly spaced back from the last."""
    count = min(count, len(chain))
    return [chain[-1 - k * len(chain) // count] for k in range(count)]


def left_out_residuals(likelihood: MarginalLikelihood, states: Sequence[Factorization]) -> Tensor:
    """``(n,)`` the residual of each run when it is left out, in the units of the output.

    A run leaves the draws of the hyperparameters too: each draw is weighted by one over the density that it gives
    that run (Gelfand, Dey and Chang 1992).
    """
    y = likelihood.y[: len(likelihood.x)]
    left_out = [likelihood.leave_one_out(state.conditioned) for state in states]
    residuals = torch.cat([residual for residual, _ in left_out], dim=1)
    precisions = torch.stack([precision for _, precision in left_out], dim=1)
    variances = torch.cat([likelihood.total_variance(state) for state in states]) / precisions.clamp_min(1e-300)
    log_densities = -(residuals.square() / variances + variances.log()) / 2
    if isinstance(likelihood.warp, Transform):
        parameters = likelihood.split(torch.stack([state.raw_parameters for state in states])).warp
        z, slopes = likelihood.warp.forward(parameters, y)
        residuals = y - likelihood.warp.moments(parameters, z - residuals, variances)[0]
        log_densities = log_densities + slopes.log()
    return ((-log_densities).softmax(dim=1) * residuals).sum(dim=1)


def member_weights(candidates: Sequence[Candidate]) -> list[float]:
    """Weights that sum to 1. With more runs, a given ratio of errors counts for more."""
    errors = np.array([max(each.error, _NEGLIGIBLE) * each.optimism for each in candidates])
    log_errors = np.log(np.nan_to_num(errors, nan=1e300, posinf=1e300))
    sharpness = max(_LEAST_SHARPNESS, _SHARPNESS * math.sqrt(len(candidates[0].loo_residuals)))
    weights = np.exp(-sharpness * (log_errors - log_errors.min()))
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return (weights / weights.sum()).tolist()


def weighted(candidates: Sequence[Candidate], weights: Sequence[float]) -> tuple[list[Member], Tensor]:
    """The members that have weight, the heaviest first, and the ``(n,)`` left-out residuals of their mixture."""
    kept = sorted((pair for pair in zip(candidates, weights, strict=True) if pair[1]), key=lambda pair: -pair[1])
    residuals = torch.stack([weight * candidate.loo_residuals for candidate, weight in kept]).sum(dim=0)
    return [dataclasses.replace(candidate.member, weight=weight) for candidate, weight in kept], residuals


def correlation_of(covariance: Tensor) -> Tensor:
    """At a run the variance is rounding, and such a point counts as independent."""
    variances = covariance.diagonal()
    scales = torch.where(variances > 0, variances, torch.inf).rsqrt()
    correlation = (scales[:, None] * covariance * scales).clamp(-1, 1)
    return correlation.diagonal_scatter(torch.ones_like(variances))
