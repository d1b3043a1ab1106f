"""``Learner``: a way to fit one output, and how the models of several learners are weighed into one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion.model import Model, Part, Score
from torchpce.expansion.prediction import Prediction
from torchpce.fitting.output import Output
from torchpce.models.mixture import Member, Mixture
from torchpce.solvers.cross_validation import Fold

T = TypeVar("T")

# A log error is known to about 1 / √n, so weights go as the error to the power of minus this times √n.
# Both constants were set on the real tables.
_SHARPNESS = 0.18
_LEAST_SHARPNESS = 1.0
# A member with less weight than this is dropped: it would cost as much as any other.
_LEAST_WEIGHT = 0.05
# A mixture shares out about so many draws of hyperparameters by weight, since each costs a whole prediction.
_STATES_IN_ALL = 14
# Errors this small are rounding, and count as equal.
_NEGLIGIBLE = 1e-26


@dataclass(frozen=True)
class Candidate:
    """A model of a standardised output, before it is weighed against others.

    Attributes:
        name: What a comparison calls it.
        model: The model.
        loo_residuals: ``(n,)`` the residuals of runs left out.
        error: Their weighted mean square, or a fairer measure of the same.
        folds: The number of folds behind that error.
        optimism: A factor by which that error is expected to flatter it, beside the others.
        lead: As in ``Member``. It is positive only if the model's further columns are draws of hyperparameters.
        draw: Gives a better candidate that takes longer to make, which is worth it only if this one has weight.
    """

    name: str
    model: Model
    loo_residuals: Tensor
    error: float
    folds: int
    optimism: float = 1.0
    lead: float = 0.0
    draw: "Callable[[], Candidate] | None" = None


class Learner(ABC):
    """A kind of member of the blend. A new one defines ``name`` and ``fit``, and is listed in ``blend.LEARNERS``.

    Attributes:
        starts_folds: Whether it defines ``predict_fold``. If a member's does not, each fold fits a whole new blend.
    """

    name: str
    starts_folds = False

    @abstractmethod
    def fit(self, output: Output, seed: int, others: Sequence[Candidate]) -> Candidate | None:
        """Return a model of the output's rows, or ``None`` if it does not apply or can't beat the ``others`` so far."""

    def predict_fold(self, start: Model, output: Output, fold: Fold) -> Prediction:
        """Return the prediction of the runs that a fold holds out, given this learner's model of all runs."""
        raise NotImplementedError


def candidate_weights(candidates: Sequence[Candidate]) -> list[float]:
    """Return weights that sum to 1. With more runs, a given ratio of errors counts for more."""
    errors = [max(each.error, _NEGLIGIBLE) * each.optimism for each in candidates]
    log_errors = np.log(np.nan_to_num(errors, nan=1e300, posinf=1e300))
    sharpness = max(_LEAST_SHARPNESS, _SHARPNESS * math.sqrt(len(candidates[0].loo_residuals)))
    weights = np.exp(-sharpness * (log_errors - log_errors.min()))
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return (weights / weights.sum()).tolist()


def mix(output: Output, candidates: Sequence[Candidate], seed: int) -> Part:
    """Return the output as the mixture of the candidates that earn any weight."""
    pairs = list(zip(candidates, candidate_weights(candidates), strict=True))
    scores = [Score(each.name, each.error, each.folds, weight) for each, weight in pairs]
    kept = sorted((pair for pair in pairs if pair[1]), key=lambda pair: -pair[1])
    members = [Member(_thinned(each, weight), weight, each.lead) for each, weight in kept]
    residuals = torch.stack([weight * each.loo_residuals for each, weight in kept]).sum(dim=0)
    mixture = Mixture(members, output.runs.x, residuals[:, None], seed, scores)
    return Part(mixture, output.column, output.shift, output.scale)


def evenly_spaced(chain: Sequence[T], count: int) -> list[T]:
    """Return up to so many states of a chain, evenly spaced back from the last."""
    count = min(count, len(chain))
    return [chain[-1 - k * len(chain) // count] for k in range(count)]


def _thinned(candidate: Candidate, weight: float) -> Model:
    """Return a candidate's model with no more draws of its hyperparameters than its weight earns."""
    model = candidate.model
    count = max(1, round(_STATES_IN_ALL * weight))
    if not candidate.lead or count + 1 >= model.width:
        return model
    return model.of_outputs(torch.tensor([0, *evenly_spaced(range(1, model.width), count)], device=model.x.device))
