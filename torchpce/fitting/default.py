"""The default fit: a blend or, where that would be too slow, the better of PCE-GPR and a sparse expansion."""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.expansion.model import Model
from torchpce.fitting.blend import all_learners, fit_blend
from torchpce.fitting.comparison import Comparison, ComparisonRow
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import DEFAULT_FOLDS, at_fixed_hyperparameters, cross_validate, from_new_fit, predictions
from torchpce.fitting.processes import fit_processes
from torchpce.fitting.runs import JobMap, Runs
from torchpce.fitting.sparse_member import expected_sparse_error, search_by_default
from torchpce.gp.chaos_fit import ChaosOptions
from torchpce.gp.map_estimate import MAPEstimate
from torchpce.models.linear import LinearModel
from torchpce.models.process import MOST_ROWS_FOR_DRAWS, Process
from torchpce.solvers.truncations import NOTHING_FOUND

# A blend fits several exact processes for each output, so it stops at these numbers of rows and of real columns.
_MOST_BLENDED_ROWS = 1000
_MOST_BLENDED_COLUMNS = 16
# Beyond these, a sparse expansion takes long and seldom wins.
_MOST_SPARSE_RUNS = 5000
_MOST_SPARSE_COLUMNS = 8
# With more runs than this for each input, and too many for draws, the hyperparameters are as good as known.
_RUNS_PER_INPUT = 20
# Errors this small count as equal, and the process wins: its intervals are the better founded.
_NEGLIGIBLE = 1e-13


class DefaultFit(NamedTuple):
    """A fit, the name of the estimator that gives the same, how the candidates did, and any predictions on folds."""

    fit: Fit
    method: str
    comparison: Comparison
    held_out: Tensor | None = None


def fit_default(runs: Runs, seed: int, map_jobs: JobMap) -> DefaultFit:
    """Return the fit that ``AutoPCE`` gives."""
    columns = int((~runs.constant).sum())
    row_count = len(runs.x) + (0 if runs.gradients is None else int((~runs.gradients.isnan().any(dim=2)).sum()))
    if row_count <= _MOST_BLENDED_ROWS and columns <= _MOST_BLENDED_COLUMNS:
        blend = fit_blend(runs, seed, map_jobs)
        return DefaultFit(blend, "Blend", Comparison.of_blend(blend, all_learners()))

    fit_runs = partial(fit_processes, seed=seed, options=ChaosOptions(), map_jobs=map_jobs)
    process = fit_runs(runs)
    folds = runs.folds(DEFAULT_FOLDS, np.random.default_rng(seed))
    is_large = runs.gradients is None and len(runs.x) > max(MOST_ROWS_FOR_DRAWS, _RUNS_PER_INPUT * len(runs.inputs))
    if is_large:
        held_out = at_fixed_hyperparameters(process, folds)
    else:
        results_of = partial(from_new_fit, fit_runs, predictions, runs.detached())
        (held_out,) = cross_validate(results_of, runs, folds, map_jobs)
    error = _mean_error(runs, runs.relative_error(runs.y - held_out))

    sparse, row = _sparse_rival(runs, seed, map_jobs, process if is_large else None)
    if sparse is not None and row.error < error:
        rows = [ComparisonRow("PCEGPR", error, len(folds), "dropped"), row._replace(result="best")]
        return DefaultFit(sparse, "SparsePCE", Comparison.of_winner(rows))
    comparison = Comparison.of_winner([ComparisonRow("PCEGPR", error, len(folds), "best"), row])
    return DefaultFit(process, "PCEGPR", comparison, held_out)


def _sparse_rival(runs: Runs, seed: int, map_jobs: JobMap, guide: Fit | None) -> tuple[Fit | None, ComparisonRow]:
    """Return the default sparse expansion, unless it is too costly or a ``guide`` process rules it out."""
    untried = partial(ComparisonRow, "SparsePCE", math.nan, 0)
    if len(runs.x) > _MOST_SPARSE_RUNS or (~runs.constant).sum() > _MOST_SPARSE_COLUMNS:
        return None, untried("not tried at this size")
    if guide is not None and not any(_sparse_may_win(part.model) for part in guide.varying):
        return None, untried("not promising")
    try:
        searched, outputs = search_by_default(runs, seed, map_jobs)
    except TooLargeError:
        return None, untried("too large")
    fit = Fit(searched, [each.part(LinearModel(each.search, each.found, each.y, seed=seed)) for each in outputs])
    folds = max((len(each.search.folds) for each in outputs), default=0)
    return fit, ComparisonRow("SparsePCE", _mean_error(runs, fit.selection_errors()), folds, "dropped")


def _mean_error(runs: Runs, errors: Tensor) -> float:
    """Return the geometric mean of the ``(m,)`` relative errors of the outputs that vary; 0 if none does."""
    log_errors = errors[~runs.constant_outputs].nan_to_num(1e300).clamp_min(_NEGLIGIBLE).log()
    return float(log_errors.mean().nan_to_num(-math.inf).exp())


def _sparse_may_win(model: Model) -> bool:
    """Return whether a trial of OMP, on the runs that set a process's hyperparameters, justifies the sparse search."""
    pilot = cast(Process, model).pilot
    estimate = MAPEstimate(pilot.likelihood, pilot.raw_parameters, 0.0)
    errors = pilot.loo_residuals.square().mean(dim=0).tolist()
    return any(error > NOTHING_FOUND or expected_sparse_error(estimate, j) < error for j, error in enumerate(errors))
