"""``AutoPCE``: the default fit. It blends models, or picks one method where a blend would be too slow."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import Result
from torchpce.core.random import RandomState
from torchpce.estimators.base import DEFAULT_FOLDS, Estimator
from torchpce.estimators.blend import Blend
from torchpce.estimators.pcegpr import PCEGPR
from torchpce.estimators.sparse import SparsePCE
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.blend import MEMBERS
from torchpce.fitting.comparison import Comparison, ComparisonRow, Contender, mean_error, race
from torchpce.fitting.fit import Fit
from torchpce.fitting.large_studies import is_large, predictions_at_fixed_hyperparameters, sparse_may_win
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.models.mixture import Mixture
from torchpce.solvers.cross_validation import Fold
from torchpce.storage.model_records import Record

# A blend fits several exact processes for each output, so it stops at these numbers of rows and of real columns.
_MOST_BLENDED_ROWS = 1000
_MOST_BLENDED_COLUMNS = 16
# Beyond these, a sparse expansion takes long and seldom wins.
_MOST_SPARSE_RUNS = 5000
_MOST_SPARSE_COLUMNS = 8
_NOT_TRIED = "not tried at this size"


class AutoPCE(Surrogate):
    """The default fit: for each output, a blend of Gaussian processes and a sparse expansion.

    The members differ in their kernel and in a learned transform of the output. They are weighed by their errors on
    runs left out, and their disagreement widens every interval. Noise may vary with the inputs, and a few wild runs are
    left out with a warning. Beyond 1,000 runs or 16 outputs, it is the better of ``PCEGPR`` and ``SparsePCE``.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds and the members.

    Attributes:
        best_: A fitted estimator with the same predictions: the blend, or the one method.
        comparison_: Each member's error and weight.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.AutoPCE(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> model.verdict().grade
        'good'
        >>> model.sobol().total.value.round(2)
        array([0.2, 0.8])
        >>> model.predict([[0.5, 0.1]]).round(2)
        array([0.7])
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
        """The error on five folds, over each output's variance. It is computed on first use."""
        return self.cv_error()

    def _describe(self) -> str:
        return self.best_._describe()

    def _more_tables(self) -> dict[str, object]:
        return {"Models in the fit": self.comparison_}

    def _fit(self, runs: Runs, seed: int) -> Fit:
        return self.best_._fit(runs, seed)

    def _cross_validate(self, fold_count: int) -> list[Tensor]:
        return self.best_._cross_validate(fold_count)

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        columns = int((~runs.constant).sum())
        rows = len(runs.x)
        if runs.gradients is not None:
            rows += int((~runs.gradients.isnan().any(dim=2)).sum())
        if rows > _MOST_BLENDED_ROWS or columns > _MOST_BLENDED_COLUMNS:
            tries_sparse = len(runs.x) <= _MOST_SPARSE_RUNS and columns <= _MOST_SPARSE_COLUMNS
            return self._pick_one(runs, seed, named, tries_sparse)
        blend = Blend(**self.get_params(deep=False))
        blend._train(runs, seed, named)
        scores = [part.model.scores for part in blend._fitted.parts if isinstance(part.model, Mixture)]
        return self._act_as(blend, Comparison.of_blends(MEMBERS, scores))

    def _pick_one(self, runs: Runs, seed: int, named: bool, tries_sparse: bool) -> Tensor:
        """Race the methods on the same folds. A tie goes to the first, whose intervals are the better founded."""
        detached = runs.detached()
        estimators = [kind(**self.get_params(deep=False)) for kind in (PCEGPR, SparsePCE)]
        folds = runs.folds(DEFAULT_FOLDS, np.random.default_rng(seed))
        process = estimators[0]
        if is_large(runs):
            process._train(runs, seed, named)
            if not (tries_sparse and sparse_may_win(process._fitted)):
                return self._act_as_large(process, folds, "not promising" if tries_sparse else _NOT_TRIED)

        excuses = [None, None if tries_sparse else _NOT_TRIED]
        contenders = [
            Contender(type(estimator).__name__, partial(_held_out_predictions, estimator, detached, seed), excuse)
            for estimator, excuse in zip(estimators, excuses, strict=True)
        ]
        outcome = race(contenders, detached, folds, self._map)

        best = estimators[outcome.winner]
        if not (best is process and is_large(runs)):
            best._train(runs, seed, named)
        best._held_out_by_folds[DEFAULT_FOLDS] = [outcome.predictions]
        return self._act_as(best, outcome.comparison)

    def _act_as_large(self, process: Surrogate, folds: list[Fold], excuse: str) -> Tensor:
        """Adopt a ``PCEGPR`` on many runs, which has no rival."""
        predictions = predictions_at_fixed_hyperparameters(process._fitted, folds)
        process._held_out_by_folds[DEFAULT_FOLDS] = [predictions]
        error = mean_error(process._runs, predictions, len(predictions))
        rows = [ComparisonRow("PCEGPR", error, len(folds), "best"), ComparisonRow("SparsePCE", math.nan, 0, excuse)]
        return self._act_as(process, Comparison.of_winner(rows))

    def _act_as(self, best: Surrogate, comparison: Comparison) -> Tensor:
        """``_adopt`` another's fit. What either of the two derives from it later, the other has too."""
        loo_error = self._adopt(best._fitted, best._runs, best._seed, hasattr(best, "feature_names_in_"))
        self._held_out_by_folds = best._held_out_by_folds
        self._derived = best._derived
        self.best_ = best
        self.comparison_ = comparison
        return loo_error

    def _fit_to_record(self) -> Record:
        return {
            "best": self.best_._to_record(),
            "comparison": self.comparison_.rows,
            "weights": self.comparison_.weights,
        }

    def _restore_fit(self, record: Record, restore: Callable[[Record], Estimator]) -> None:
        best = restore(record["best"])
        if not isinstance(best, Surrogate):
            raise TypeError("The best member is not a surrogate.")
        rows = [ComparisonRow(*row) for row in record["comparison"]]
        has_weights = "weights" in record  # From version 3.
        self._act_as(best, Comparison(rows, record["weights"]) if has_weights else Comparison.of_winner(rows))


def _held_out_predictions(estimator: Surrogate, runs: Runs, seed: int, fold: Fold) -> Tensor:
    return estimator._assess_fold(runs, seed, fold)[0]
