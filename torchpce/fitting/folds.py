"""Cross-validation: each run's prediction by a fit without its fold. Three kinds of fit can give that prediction.

A new fit from nothing always can. A blend's fold may start from the fit to all runs, and a process on many runs keeps
its hyperparameters, which a fifth of the runs would not move.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import held_warnings
from torchpce.expansion.leave_groups_out import RowGroups
from torchpce.expansion.model import UNBOUNDED, Part
from torchpce.fitting.blend import all_learners, sorted_rows
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Learner
from torchpce.fitting.output import Output
from torchpce.fitting.runs import ROUNDING, JobMap, Runs, is_constant
from torchpce.models.mixture import MixedPrediction, Mixture
from torchpce.models.process import Process
from torchpce.models.truncated import TruncatedProcess
from torchpce.solvers.cross_validation import Fold

#: From a fold to ``(k, m)`` results on the runs that it holds out, the predictions first.
FoldResults = Callable[[Fold], list[Tensor]]
#: The number of folds behind ``cv_error()``, which a summary reports once it is known.
DEFAULT_FOLDS = 5


def cross_validate(results_of: FoldResults, runs: Runs, folds: Sequence[Fold], map_jobs: JobMap) -> list[Tensor]:
    """Return the ``(n, m)`` results of all folds, in the order of the runs."""
    by_fold = map_jobs(results_of, folds, runs, "Folds")
    run_order = torch.cat([held for _, held in folds]).argsort()
    return [torch.cat(pieces)[run_order] for pieces in zip(*by_fold, strict=True)]


def predictions(fit: Fit, x: Tensor, y: Tensor) -> list[Tensor]:
    """Return the ``(k, m)`` predictions of runs held out, as the only result."""
    return [fit.mean(x)]


def from_new_fit(
    fit_runs: Callable[[Runs], Fit], assess: Callable[[Fit, Tensor, Tensor], list[Tensor]], runs: Runs, fold: Fold
) -> list[Tensor]:
    """Return what ``assess`` gives for the runs that a fold holds out, from a new fit to the others."""
    kept, held = fold
    with held_warnings():
        return assess(fit_runs(runs.rows(kept)), runs.x[held], runs.y[held])


def from_blend(fit: Fit, given: Runs, folds: Sequence[Fold]) -> FoldResults | None:
    """Return the results of folds of the ``given`` runs that keep a blend's members and their weights.

    There are none where an output has a floor or a ceiling, or is constant in a fold: its members may then be others.
    """
    runs = fit.runs.detached()
    places = sorted_rows(given).argsort()
    for part in fit.varying:
        is_inlier = _inliers(runs, part)
        y = runs.y[:, part.columns]
        subsets = (places[kept][is_inlier[places[kept]]] for kept, _ in folds)
        if part.model.bounds != UNBOUNDED or any(len(kept) < 2 or is_constant(y[kept], ROUNDING) for kept in subsets):
            return None
        if not all(learner and learner.starts_folds for learner in _learners(part)):
            return None
    return partial(_blend_fold, Fit(runs, fit.varying), places)


@torch.no_grad()
def at_fixed_hyperparameters(fit: Fit, folds: Sequence[Fold]) -> Tensor:
    """Return the ``(n, m)`` predictions of a PCE-GPR without each run's fold, from the factorization of all runs."""
    runs = fit.runs
    labels = np.zeros(len(runs.x), dtype=int)
    for label, (_, held) in enumerate(folds):
        labels[to_numpy(held)] = label
    groups = RowGroups(labels, len(labels), runs.x.device)

    def residuals(part: Part) -> Tensor:
        model = cast(Process | TruncatedProcess, part.model)
        return part.scale * (model.group_residuals(groups) if fit.varies(part) else model.loo_residuals)

    return runs.y - fit.gather(residuals)


@torch.no_grad()
def _blend_fold(fit: Fit, places: Tensor, fold: Fold) -> list[Tensor]:
    runs = fit.runs
    kept = places[fold[0]].sort().values
    held = places[fold[1]]

    def of_part(part: Part) -> Tensor:
        means = part.model.mean(runs.x[held])  # This stands for an outlier, which no member was fitted to.
        if not fit.varies(part):
            return part.shift + part.scale * means
        is_inlier = _inliers(runs, part)
        ranks = is_inlier.cumsum(dim=0) - 1
        own_fold = (ranks[kept[is_inlier[kept]]], ranks[held[is_inlier[held]]])
        output = Output(runs, part.columns).of_runs(is_inlier)
        members = cast(Mixture, part.model).members
        pairs = zip(_learners(part), members, strict=True)
        by_member = [learner.predict_fold(member.model, output, own_fold) for learner, member in pairs if learner]
        means = means.index_copy(0, is_inlier[held].nonzero()[:, 0], MixedPrediction(members, by_member).mean)
        return part.shift + part.scale * means

    return [fit.gather(of_part)]


def _learners(part: Part) -> list[Learner | None]:
    """Return the learner of each member of a blend, if it is one of every blend's."""
    by_name = {learner.name: learner for learner in all_learners()}
    heaviest_first = sorted(part.model.scores, key=lambda score: -score.weight)
    return [by_name.get(score.name) for score in heaviest_first if score.weight]


def _inliers(runs: Runs, part: Part) -> Tensor:
    """Return the ``(n,)`` mask of the runs that a blend's members were fitted to."""
    if runs.outliers is None:
        return torch.ones_like(runs.weights, dtype=torch.bool)
    return ~runs.outliers[:, part.columns][:, 0]
