"""A process that goes on smoothly past a floor or a ceiling, and is cut off there (Tobin 1958).

A run at a bound only says that the process lies beyond it. So the process is fitted to the other runs, and a run at a
bound joins them only where the process would contradict it, with the value that is expected beyond the bound.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchpce.fitting.members import Candidate, process_candidate, process_member
from torchpce.fitting.transform_choice import MAPEstimate
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.inputs import Inputs

# It needs so many runs between the bounds or, in few inputs, so many more than there are inputs.
_FEWEST_FREE_RUNS = 8
_SPARE_RUNS = 2
# A run at a bound is contradicted unless the process is beyond the bound there by this many standard deviations.
_SAFE_SCORE = 1.0
# Runs join in rounds, the most contradicted first, because each also settles its neighbours.
_ROUNDS = 4


def censored_candidate(
    name: str, inputs: Inputs, rows: Rows, bounds: tuple[float, float], seed: int
) -> Candidate | None:
    """That process for standardised runs, unless too few of them lie between the bounds."""
    y = rows.y.detach()[:, 0]
    outwards = (y >= bounds[1]).to(y) - (y <= bounds[0]).to(y)
    fitted = outwards == 0
    if fitted.sum() < min(_FEWEST_FREE_RUNS, len(inputs) + _SPARE_RUNS):
        return None

    def fit(start: Tensor | None) -> MAPEstimate:
        targets = rows.y + (latent - y)[:, None]
        subset = Rows(rows.x[fitted], targets[fitted], rows.weights[fitted], None)
        return MAPEstimate.of(ChaosOptions().likelihood(inputs, subset), start)

    latent = y
    mode = fit(None)
    for rounds_left in range(_ROUNDS, 0, -1):
        means, stds = _predictions(mode, rows.x)
        scores = (outwards * (means - y) / stds).masked_fill(fitted, math.inf)
        count = math.ceil(int((scores < _SAFE_SCORE).sum()) / rounds_left)
        if not count:
            break
        joining = torch.zeros_like(fitted).index_fill(0, scores.topk(count, largest=False).indices, True)
        latent = torch.where(joining, means + outwards * stds * _hazard(-scores), latent)
        fitted = fitted | joining
        mode = fit(mode.raw_parameters)

    targets = (rows.y + (latent - y)[:, None])[fitted]
    candidate = process_candidate(name, mode.likelihood, mode.raw_parameters, targets, seed)
    left_out = latent[fitted] - candidate.loo_residuals
    predictions = _predictions(mode, rows.x)[0].masked_scatter(fitted, left_out)
    return within(dataclasses.replace(candidate, loo_residuals=y - predictions, folds=len(y)), rows, bounds, True)


def within(candidate: Candidate, rows: Rows, bounds: tuple[float, float], passes_bounds: bool = False) -> Candidate:
    """A candidate that is cut off at the bounds. Its error falls as that of its left-out residuals does."""
    y = rows.y.detach()[: len(rows.x), 0]
    shares = rows.weights[: len(y)] / rows.weights[: len(y)].sum()
    residuals = y - (y - candidate.loo_residuals).clamp(*bounds)
    error = float(shares @ residuals.square())
    if not passes_bounds:
        error *= candidate.error / max(float(shares @ candidate.loo_residuals.square()), 1e-300)
    member = dataclasses.replace(candidate.member, bounds=bounds, passes_bounds=passes_bounds)
    return dataclasses.replace(candidate, member=member, loo_residuals=residuals, error=error)


def _predictions(mode: MAPEstimate, x: Tensor) -> tuple[Tensor, Tensor]:
    """``(k,)`` the mean and the standard deviation of a new run."""
    normals = process_member(
        mode.likelihood, [mode.likelihood.factorize(mode.raw_parameters)], mode.likelihood.y
    ).normals(x)
    return normals.means[:, 0], (normals.variances + normals.noises)[:, 0].clamp_min(1e-30).sqrt()


def _hazard(scores: Tensor) -> Tensor:
    """The mean of a standard normal variable that is known to exceed each score."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(scores / math.sqrt(2))
