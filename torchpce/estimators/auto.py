"""``AutoPCE``: the best of the deterministic methods, on folds that none of them saw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.progress import progress
from torchpce.core.random import RandomState
from torchpce.core.text import format_table
from torchpce.estimators.base import Estimator
from torchpce.estimators.pcegpr import PCEGPR
from torchpce.estimators.pckriging import PCKriging
from torchpce.estimators.sparse import SparsePCE
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.fit import Fit
from torchpce.fitting.model_records import Record
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.solvers.cross_validation import Fold

_FOLDS = 5
# Each member with the most runs and outputs that it is tried on; beyond, it takes long and seldom wins.
_MEMBERS = ((PCEGPR, np.inf, np.inf), (SparsePCE, 5000, 8), (PCKriging, 500, 8))
# A member drops out once its error is above the best one's by a factor whose logarithm is this over the root of the
# runs held out: 10 at 20 runs, 3 at 80. Once this many have been, the leader goes on alone.
_MARGIN, _DECISIVE = 10.0, 300
# Errors this small count as equal, and the first member, whose intervals are the best founded, wins.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, repr=False)
class Comparison:
    """For each member: its name, its error, the number of folds behind that error, and what became of it."""

    rows: list[tuple[str, float, int, str]]

    def to_frame(self) -> Any:
        """A row for each member."""
        import pandas

        return pandas.DataFrame(self.rows, columns=["method", "error", "folds", "result"]).set_index("method")

    def __repr__(self) -> str:
        rows = [[name, f"{error:.2g}" if folds else "", str(folds), result] for name, error, folds, result in self.rows]
        return format_table(["method", "error", "folds", "result"], rows)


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
    def cv_error_(self) -> Any:
        """The winner's error on the folds, over each output's variance."""
        return self.cv_error(_FOLDS)

    def _describe(self) -> str:
        return self.best_._describe()

    def _more_tables(self) -> dict[str, object]:
        return {"Cross-validation": self.comparison_}

    def _fit(self, runs: Runs, seed: int) -> Fit:
        return self.best_._fit(runs, seed)

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        best, predictions, comparison = self._compare(runs.detached(), seed)
        best._train(runs, seed, named)
        error = self._adopt(best._fitted, runs, seed, named)
        best._cache[f"held out {_FOLDS}"] = [predictions]
        self.best_, self.comparison_, self._cache = best, comparison, best._cache
        return error

    def _fit_to_record(self) -> Record:
        return {"best": self.best_._to_record(), "comparison": self.comparison_.rows}

    def _restore_fit(self, record: Record, restore: Callable[[Record], Estimator]) -> None:
        best = restore(record["best"])
        if not isinstance(best, Surrogate):
            raise TypeError("The best member is no surrogate.")
        self._adopt(best._fitted, best._runs, best._seed, hasattr(best, "feature_names_in_"))
        self.best_ = best
        self.comparison_ = Comparison([tuple(row) for row in record["comparison"]])
        self._cache = best._cache

    def _compare(self, runs: Runs, seed: int) -> tuple[Surrogate, Tensor, Comparison]:
        outputs = int((~runs.constant).sum())
        members = [kind(**self.get_params(deep=False)) for kind, _, _ in _MEMBERS]
        fates = ["" if len(runs.x) <= n and outputs <= m else "not tried at this size" for _, n, m in _MEMBERS]
        if runs.gradients is not None:
            fates = [
                fate if m._takes_gradients else "takes no gradients" for m, fate in zip(members, fates, strict=True)
            ]
        predictions = [runs.y.clone() for _ in members]
        errors, counts, seen = np.full(len(members), np.nan), [0] * len(members), 0
        for fold in progress(runs.folds(_FOLDS, np.random.default_rng(seed)), "Comparing methods"):
            held = fold[1]
            seen += len(held)
            racing = [k for k, fate in enumerate(fates) if not fate]
            attempt = partial(_attempt, runs, seed, fold)
            for k, predicted in zip(
                racing, self._map(attempt, [members[k] for k in racing], runs, "Methods"), strict=True
            ):
                if isinstance(predicted, TooLargeError):
                    if fates.count("") == 1:
                        raise predicted
                    fates[k] = "too large"
                    continue
                predictions[k][held] = predicted
                each = runs.relative_error(runs.y - predictions[k])[~runs.constant_outputs] * len(runs.x) / seen
                errors[k] = float(each.nan_to_num(1e300).clamp_min(_NEGLIGIBLE).log().mean().nan_to_num(-np.inf).exp())
                counts[k] += 1
            least = min(error for error, fate in zip(errors, fates, strict=True) if not fate)
            limit = least * np.exp(_MARGIN / seen**0.5 * (seen < _DECISIVE))
            fates = [fate or ("dropped" if error > limit else "") for error, fate in zip(errors, fates, strict=True)]
        winner = int(np.where([not fate for fate in fates], errors, np.inf).argmin())
        fates[winner] = "best"
        rows = [
            (type(m).__name__, float(e), c, f or "close")
            for m, e, c, f in zip(members, errors, counts, fates, strict=True)
        ]
        return members[winner], predictions[winner], Comparison(rows)


def _attempt(runs: Runs, seed: int, fold: Fold, member: Surrogate) -> Tensor | TooLargeError:
    try:
        return member._assess_fold(runs, seed, fold)[0]
    except TooLargeError as error:
        return error
