"""A process that goes on smoothly past a floor or a ceiling, and is cut off there (Tobin 1958).

A run at a bound only says that the process lies beyond it. So the process is fitted to the other runs, and a run at a
bound joins them only where the process would contradict it, with the value that is expected beyond the bound.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpce.expansion.model import UNBOUNDED
from torchpce.fitting.learner import Candidate, Learner
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import best_model, process_candidate
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.map_estimate import MAPEstimate
from torchpce.models.mapped import Bounded

# It needs so many runs between the bounds or, in few inputs, so many more than there are inputs.
_FEWEST_FREE_RUNS = 8
_SPARE_RUNS = 2
# A run at a bound is contradicted unless the process is beyond the bound there by this many standard deviations.
_SAFE_SCORE = 1.0
# Runs join in rounds, the most contradicted first, because each also settles its neighbours.
_ROUNDS = 4


class CensoredLearner(Learner):
    """The process for an output with a floor or a ceiling, unless too few runs lie between them."""

    name = "PCEGPR, cut off"

    def fit(self, output: Output, seed: int, others: Sequence[Candidate]) -> Candidate | None:
        rows = output.rows
        if output.bounds == UNBOUNDED or rows.derivatives is not None:
            return None
        inputs = output.polynomial_estimates[0].likelihood.inputs
        y = rows.y.detach()[:, 0]
        outwards = (y >= output.bounds[1]).to(y) - (y <= output.bounds[0]).to(y)
        fitted = outwards == 0
        if fitted.sum() < min(_FEWEST_FREE_RUNS, len(inputs) + _SPARE_RUNS):
            return None

        def fit(start: Tensor | None) -> MAPEstimate:
            targets = rows.y + (latent - y)[:, None]
            subset = Rows(rows.x[fitted], targets[fitted], rows.weights[fitted], None)
            return MAPEstimate.of(ChaosOptions().likelihood(inputs, subset), start)

        latent = y
        estimate = fit(None)
        for rounds_left in range(_ROUNDS, 0, -1):
            prediction = best_model(estimate).predict(rows.x)
            means = prediction.mean[:, 0]
            stds = prediction.run_variance[:, 0].clamp_min(1e-30).sqrt()
            scores = (outwards * (means - y) / stds).masked_fill(fitted, math.inf)
            count = math.ceil(int((scores < _SAFE_SCORE).sum()) / rounds_left)
            if not count:
                break
            joining = torch.zeros_like(fitted).index_fill(0, scores.topk(count, largest=False).indices, True)
            latent = torch.where(joining, means + outwards * stds * _hazard(-scores), latent)
            fitted = fitted | joining
            estimate = fit(estimate.raw_parameters)

        candidate = process_candidate(self.name, estimate, (rows.y + (latent - y)[:, None])[fitted], seed)
        left_out = latent[fitted] - candidate.loo_residuals
        predictions = best_model(estimate).predict(rows.x).mean[:, 0].masked_scatter(fitted, left_out)
        return within(output, dataclasses.replace(candidate, loo_residuals=y - predictions, folds=len(y)), True)


def within(output: Output, candidate: Candidate, passes_bounds: bool = False) -> Candidate:
    """Return a candidate cut off at the output's bounds. Its error falls as that of its left-out residuals does."""
    if candidate.model.bounds == output.bounds:
        return candidate
    y = output.rows.y.detach()[: len(output.rows.x), 0]
    residuals = y - (y - candidate.loo_residuals).clamp(*output.bounds)
    error = output.mean_square(residuals)
    if not passes_bounds:
        error *= candidate.error / max(output.mean_square(candidate.loo_residuals), 1e-300)
    model = Bounded(candidate.model, output.bounds, passes_bounds)
    return dataclasses.replace(candidate, model=model, loo_residuals=residuals, error=error)


def _hazard(scores: Tensor) -> Tensor:
    """The mean of a standard normal variable that is known to exceed each score."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(scores / math.sqrt(2))
