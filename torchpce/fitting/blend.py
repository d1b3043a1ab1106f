"""The blend: for each output, the models of several learners, weighed by their errors on runs left out."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.progress import progress
from torchpce.expansion.model import Part
from torchpce.fitting.censored import CensoredLearner, within
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Candidate, Learner, candidate_weights, mix
from torchpce.fitting.outliers import find_inliers, with_outliers
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import BENT, DIRECTED, POLYNOMIAL, TRANSFORMED, process_candidate
from torchpce.fitting.runs import JobMap, Runs
from torchpce.fitting.sparse_member import SparseLearner
from torchpce.gp.kernels.hyperparameters import varying_count

#: The learners, in rounds. A round sees the candidates before it with their hyperparameters drawn.
LEARNERS: list[list[Learner]] = [[POLYNOMIAL, TRANSFORMED, BENT, DIRECTED], [SparseLearner()], [CensoredLearner()]]

# Beside an extra model with this share of the polynomial member's error, the other members would get no weight.
_DOMINANT_SHARE = 0.02
# With fewer runs than this for each input, they would beat an extra model of at most this error only by luck.
# All three were set on the multi-fidelity benchmarks.
_RUNS_TO_RIVAL = 3
_GOOD_ERROR = 0.2
# With at most this many rows more than a plane has terms, a transform can bend them all into one, and look exact.
_ROWS_BENT_INTO_PLANE = 3
_TOO_GOOD = 1e-3


def all_learners(extra: Sequence[Learner] = ()) -> list[Learner]:
    """Return some extra learners, and then those of every blend."""
    return [*extra, *(learner for learners in LEARNERS for learner in learners)]


def fit_blend(runs: Runs, seed: int, map_jobs: JobMap, extra: Sequence[Learner] = ()) -> Fit:
    """Return the blend of each output that varies, with any ``extra`` learners. Its runs are in ``sorted_rows``."""
    runs = runs.rows(sorted_rows(runs))
    # Through a transform the noise of a new run moves its mean, so its weight of 1 has to be one that runs can have.
    nearest = min(max(1.0, float(runs.weights.min())), float(runs.weights.max()))
    runs = dataclasses.replace(runs, weights=runs.weights / nearest)
    blends = map_jobs(partial(_blend_output, runs, seed, extra), runs.varying_columns(), runs)
    for part, is_outlier in blends:
        if is_outlier.any():
            runs = with_outliers(runs, part.columns, is_outlier)
    return Fit(runs, [part for part, _ in blends])


def sorted_rows(runs: Runs) -> Tensor:
    """Return the ``(n,)`` rows in sorted order. Draws of hyperparameters would otherwise depend on a table's order."""
    keys = [*to_numpy(runs.y).T, to_numpy(runs.sites())]
    return torch.from_numpy(np.lexsort(keys)).to(runs.x.device)


def _blend_output(runs: Runs, seed: int, extra: Sequence[Learner], column: Tensor) -> tuple[Part, Tensor]:
    """Return the blend of a ``(1,)`` column, and the ``(n,)`` mask of the outliers that it leaves out."""
    whole = Output(runs, column)
    is_inlier = find_inliers(whole).to(column.device)
    output = whole.of_runs(is_inlier)
    seed += int(column)
    candidates = _fit_round(extra, output, seed, [])
    if not (candidates and _skip_other_models(candidates, output)):
        own: list[Candidate] = []
        for learners in LEARNERS:
            own = _drawn(_fit_round(learners, output, seed, own))
        candidates += own
    part = mix(output, [within(output, candidate) for candidate in candidates], seed)
    # An outlier counts in no error.
    residuals = runs.x.new_zeros(len(runs.x), 1).index_copy(0, is_inlier.nonzero()[:, 0], part.model.loo_residuals)
    part.model.loo_residuals = residuals
    part.model.x = runs.x
    return part, ~is_inlier


def _fit_round(learners: Sequence[Learner], output: Output, seed: int, before: list[Candidate]) -> list[Candidate]:
    """Return the candidates so far, and then those of some more learners."""
    candidates = list(before)
    for learner in progress(learners, "Models"):
        candidate = learner.fit(output, seed, candidates)
        if candidate is not None:
            candidates.append(candidate)
    if _is_bent_into_plane(output, candidates):
        return _fit_round(learners, dataclasses.replace(output, may_transform=False), seed, before)
    return candidates


def _drawn(candidates: list[Candidate]) -> list[Candidate]:
    """Return the candidates over draws of their hyperparameters. Draws mostly raise an error, so some need none."""
    order = sorted(range(len(candidates)), key=lambda place: candidates[place].error * candidates[place].optimism)
    for place in progress(order, "Drawing members"):
        draw = candidates[place].draw
        is_worth_it = draw is not None and candidate_weights(candidates)[place]
        candidates[place] = draw() if draw and is_worth_it else dataclasses.replace(candidates[place], draw=None)
    return candidates


def _skip_other_models(extra: list[Candidate], output: Output) -> bool:
    """Return whether an extra candidate is so good that the blend's own learners would only cost time."""
    error = min(each.error * each.optimism for each in extra)
    n, d = output.rows.x.shape
    if error < _GOOD_ERROR and n < _RUNS_TO_RIVAL * d:
        return True
    return error < _DOMINANT_SHARE * process_candidate("", output.plain, output.rows.y, None).error


def _is_bent_into_plane(output: Output, candidates: list[Candidate]) -> bool:
    """Return whether a transform looks far better than the first member, with so few runs that any could look so."""
    spare_rows = len(output.rows.y) - 1 - varying_count(output.runs.inputs)
    if not 0 < spare_rows <= _ROWS_BENT_INTO_PLANE:
        return False
    errors = [each.error for each in candidates if each.draw and each.model.described_transform(0.0, 1.0)]
    return bool(errors) and min(errors) < _TOO_GOOD * candidates[0].error
