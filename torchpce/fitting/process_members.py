"""The Gaussian processes in a blend: polynomial and rough ones, with a transform or without."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchpce.expansion.model import Model
from torchpce.expansion.prediction import Prediction
from torchpce.fitting.learner import Candidate, Learner, evenly_spaced
from torchpce.fitting.output import Output
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.hmc import Chain, draw_hyperparameters
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.rough_gram import RoughGram
from torchpce.gp.likelihood import Factorization, MarginalLikelihood
from torchpce.gp.map_estimate import MAPEstimate
from torchpce.gp.search import best_start
from torchpce.inputs import Inputs
from torchpce.models.mapped import Transformed
from torchpce.models.process import MOST_ROWS_FOR_DRAWS, Process
from torchpce.models.states import ProcessStates
from torchpce.solvers.cross_validation import Fold

# These draws of the hyperparameters score a member, which keeps at most so many states, with its best one.
_CHAIN = Chain(draws=10, warm_up=4, leaps=5)
_MOST_STATES = 8
# The best have this much more of the mean, set on real tables; and all of it where rounding disturbs the draws.
_LEAD = 0.25
_NEARLY_EXACT = 1e-7
#: Where polynomials have less error than this, other members could only differ in what no run shows.
EXACT = 1e-20
# A direction has a value for each input, and draws about one optimum do not show how far a run has moved them all.
# So its error counts as exp(this * inputs / runs) times larger, and with too few runs for each input it is not tried.
# Both were set on real tables.
_DIRECTION_OPTIMISM = 8.0
_RUNS_FOR_DIRECTION = 3
_LOG_NUGGET_STARTS = (-10.0, -4.0)
# A fold's search stops after this many steps. One that goes on raises the error on the folds by just a few percent.
_MOST_FOLD_STEPS = 4

Rescale = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ProcessLearner(Learner):
    """A process whose best hyperparameters ``estimate`` finds. ``optimism`` is its log for one input to each run."""

    name: str
    estimate: Callable[[Output], MAPEstimate | None]
    optimism: float = 0.0

    starts_folds = True

    def fit(self, output: Output, seed: int, others: Sequence[Candidate]) -> Candidate | None:
        estimate = None if others and others[0].error <= EXACT else self.estimate(output)
        if estimate is None:
            return None
        optimism = math.exp(self.optimism * (len(output.runs.inputs) / len(output.rows.y)))
        candidate = partial(process_candidate, self.name, estimate, output.rows.y, optimism=optimism)
        return dataclasses.replace(candidate(None), draw=partial(candidate, seed))

    def predict_fold(self, start: Model, output: Output, fold: Fold) -> Prediction:
        # The hyperparameters, the noise and the transform are fitted again. The family of the transform stays.
        kept, held = fold
        process = cast(Process, start.leading())
        likelihood = process.likelihood.of_runs(kept)
        estimate = MAPEstimate.near(likelihood, process.raw_parameters, max_steps=_MOST_FOLD_STEPS)
        return best_model(estimate).predict(output.rows.x[held])


def _polynomial(output: Output) -> MAPEstimate:
    return output.plain


def _transformed(output: Output) -> MAPEstimate | None:
    estimate, is_supported = output.transformed
    return estimate if is_supported else None


def _rough(output: Output, direction: bool) -> MAPEstimate | None:
    inputs = output.runs.germ_choices()[-1]
    has_room = 1 < len(inputs) <= len(output.rows.y) / _RUNS_FOR_DIRECTION
    if output.rows.derivatives is not None or (direction and not has_room):
        return None
    return rough_estimate(inputs, output.transformed[0], direction)


POLYNOMIAL = ProcessLearner("PCEGPR", _polynomial)
TRANSFORMED = ProcessLearner("PCEGPR, transformed", _transformed)
BENT = ProcessLearner("Matérn, bent inputs", partial(_rough, direction=False))
DIRECTED = ProcessLearner("Matérn, learned direction", partial(_rough, direction=True), _DIRECTION_OPTIMISM)


def rough_estimate(inputs: Inputs, like: MAPEstimate, direction: bool) -> MAPEstimate:
    """A Matérn process with the transform, trend and form of noise of another, and started from that transform."""
    source = like.likelihood
    gram = RoughGram(RoughKernel(inputs, bend=not direction, direction=direction), source.x)
    likelihood = dataclasses.replace(source, gram=gram)
    if source.mean is not None:
        likelihood = likelihood.with_trend(source.mean)
    kernel_starts = gram.starts()
    if direction:
        z = source.targets(like.raw_parameters, source.y)[:, 0]
        kernel_starts = [gram.kernel.along_slope(start, gram.points, z) for start in kernel_starts]
    warp = source.split(like.raw_parameters).warp
    starts = [
        torch.cat([kernel, likelihood.noise.start(log_nugget, log_nugget), warp])
        for kernel in kernel_starts
        for log_nugget in _LOG_NUGGET_STARTS
    ]
    return MAPEstimate.near(likelihood, best_start(likelihood, starts))


def process_candidate(
    name: str, estimate: MAPEstimate, y: Tensor, seed: int | None, optimism: float = 1.0, rescale: Rescale = torch.clone
) -> Candidate:
    """Return a process of ``(rows, 1)`` outputs at its best hyperparameters and, with a seed, at draws of them.

    ``rescale`` gives the total variances, from the likelihood's own estimates.
    """
    likelihood, raw_parameters, _ = estimate
    drawn = []
    if seed is not None and len(raw_parameters) and len(y) <= MOST_ROWS_FOR_DRAWS:
        drawn = [likelihood.factorize(raw) for raw in draw_hyperparameters(likelihood, raw_parameters, _CHAIN, seed)]
        drawn = [state for state in drawn if not state.conditioned.failed]
    best = likelihood.factorize(raw_parameters)
    residuals = left_out_residuals(likelihood, drawn or [best])
    weights = likelihood.weights[: len(residuals)]
    error = float(weights @ residuals.square() / weights.sum())
    model = _states_model(likelihood, [best, *evenly_spaced(drawn, _MOST_STATES - 1)], y, rescale)
    return Candidate(name, model, residuals, error, len(residuals), optimism, 1.0 if error < _NEARLY_EXACT else _LEAD)


def best_model(estimate: MAPEstimate) -> Model:
    """Return the process at its best hyperparameters alone, with any transform undone."""
    likelihood = estimate.likelihood
    return _states_model(likelihood, [likelihood.factorize(estimate.raw_parameters)], likelihood.y, torch.clone)


def _states_model(
    likelihood: MarginalLikelihood, states: Sequence[Factorization], y: Tensor, rescale: Rescale
) -> Model:
    total_variances = rescale(torch.stack([likelihood.total_variance(state) for state in states]))
    ensemble = Ensemble(likelihood, states, y, total_variances)
    if likelihood.warp is None:
        return ProcessStates(ensemble)
    return Transformed(ProcessStates(ensemble), likelihood.warp, likelihood.split(ensemble.raw_states).warp)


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
    if likelihood.warp is not None:
        parameters = likelihood.split(torch.stack([state.raw_parameters for state in states])).warp
        z, slopes = likelihood.warp.forward(parameters, y)
        residuals = y - likelihood.warp.moments(parameters, z - residuals, variances)[0]
        log_densities = log_densities + slopes.log()
    return ((-log_densities).softmax(dim=1) * residuals).sum(dim=1)
