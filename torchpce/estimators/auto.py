"""``AutoPCE``: the best of the deterministic methods, on folds that none of them saw."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import Result
from torchpce.core.random import RandomState
from torchpce.estimators.base import DEFAULT_FOLDS, Estimator
from torchpce.estimators.pcegpr import PCEGPR
from torchpce.estimators.pckriging import PCKriging
from torchpce.estimators.sparse import SparsePCE
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.comparison import Comparison, ComparisonRow, Contender, race
from torchpce.fitting.fit import Fit
from torchpce.fitting.model_records import Record
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.solvers.cross_validation import Fold


@dataclass(frozen=True)
class _Member:
    """An estimator, with the most runs and outputs that it is tried on. Beyond them it takes long and seldom wins."""

    kind: type[Surrogate]
    most_runs: float = math.inf
    most_outputs: float = math.inf

    def excuse(self, runs: Runs) -> str | None:
        """Why it is not tried on these runs, if it is not."""
        if runs.gradients is not None and not self.kind._takes_gradients:
            return "takes no gradients"
        varying_count = int((~runs.constant).sum())
        if len(runs.x) > self.most_runs or varying_count > self.most_outputs:
            return "not tried at this size"
        return None


# A tie goes to the first, whose intervals are the best founded.
_MEMBERS = (
    _Member(PCEGPR),
    _Member(SparsePCE, most_runs=5000, most_outputs=8),
    _Member(PCKriging, most_runs=500, most_outputs=8),
)


class AutoPCE(Surrogate):
    """Compares ``PCEGPR``, ``SparsePCE`` and ``PCKriging`` on the same five folds, and then acts as the best.

    Several outputs get one method, by the geometric mean of their errors.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds and the members.

    Attributes:
        best_: The winner, fitted to all runs.
        comparison_: How each member did.
    """

    _takes_gradients = True

    best_: Surrogate
    comparison_: Comparison

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        drop_failed: bool = False,
        device: torch.device | str | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.drop_failed = drop_failed
        self.device = device
        self.random_state = random_state
        self.n_jobs = n_jobs

    @property
    def cv_error_(self) -> Result:
        """The winner's error on the folds, over each output's variance."""
        return self.cv_error()

    def _describe(self) -> str:
        return self.best_._describe()

    def _more_tables(self) -> dict[str, object]:
        return {"Cross-validation": self.comparison_}

    def _fit(self, runs: Runs, seed: int) -> Fit:
        return self.best_._fit(runs, seed)

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        detached = runs.detached()
        estimators = [member.kind(**self.get_params(deep=False)) for member in _MEMBERS]
        contenders = []
        for member, estimator in zip(_MEMBERS, estimators, strict=True):
            predict_fold = partial(_held_out_predictions, estimator, detached, seed)
            contenders.append(Contender(member.kind.__name__, predict_fold, member.excuse(runs)))
        folds = runs.folds(DEFAULT_FOLDS, np.random.default_rng(seed))
        outcome = race(contenders, detached, folds, self._map)

        best = estimators[outcome.winner]
        best._train(runs, seed, named)
        best._held_out_by_folds[DEFAULT_FOLDS] = [outcome.predictions]
        return self._act_as(best, outcome.comparison)

    def _act_as(self, best: Surrogate, comparison: Comparison) -> Tensor:
        """``_adopt`` the winner's fit. What either of the two derives from it later, the other has too."""
        loo_error = self._adopt(best._fitted, best._runs, best._seed, hasattr(best, "feature_names_in_"))
        self._held_out_by_folds = best._held_out_by_folds
        self._derived = best._derived
        self.best_ = best
        self.comparison_ = comparison
        return loo_error

    def _fit_to_record(self) -> Record:
        return {"best": self.best_._to_record(), "comparison": self.comparison_.rows}

    def _restore_fit(self, record: Record, restore: Callable[[Record], Estimator]) -> None:
        best = restore(record["best"])
        if not isinstance(best, Surrogate):
            raise TypeError("The best member is no surrogate.")
        rows = [ComparisonRow(*row) for row in record["comparison"]]
        self._act_as(best, Comparison(rows))


def _held_out_predictions(estimator: Surrogate, runs: Runs, seed: int, fold: Fold) -> Tensor:
    return estimator._assess_fold(runs, seed, fold)[0]
