"""Short cuts for a PCE-GPR on so many runs that its hyperparameters are as good as known."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.expansion.leave_groups_out import CopyGroups
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.runs import Runs
from torchpce.fitting.sparse_member import expected_sparse_error
from torchpce.fitting.transform_choice import MAPEstimate
from torchpce.models.process import MOST_ROWS_FOR_DRAWS, Process
from torchpce.models.truncated import TruncatedProcess
from torchpce.solvers.cross_validation import Fold
from torchpce.solvers.truncations import NOTHING_FOUND

_RUNS_PER_INPUT = 20


def is_large(runs: Runs) -> bool:
    """Whether the short cuts apply."""
    n, d = runs.x.shape
    return runs.gradients is None and n > max(MOST_ROWS_FOR_DRAWS, _RUNS_PER_INPUT * d)


def sparse_may_win(fit: Fit) -> bool:
    """Whether a quick look at the runs that set the hyperparameters speaks for a sparse expansion of some output."""
    for part in fit.parts:
        pilot = part.model.pilot if isinstance(part.model, TruncatedProcess) else part.model
        if not isinstance(pilot, Process):
            continue
        errors = pilot.loo_residuals.square().mean(dim=0).tolist()
        mode = MAPEstimate(pilot.likelihood, pilot.raw_parameters, 0.0)
        if any(error > NOTHING_FOUND or expected_sparse_error(mode, j) < error for j, error in enumerate(errors)):
            return True
    return False


@torch.no_grad()
def predictions_at_fixed_hyperparameters(fit: Fit, folds: Sequence[Fold]) -> Tensor:
    """``(n, m)`` each run's prediction without its fold, from the factorisation of the whole fit."""
    runs = fit.runs
    labels = np.zeros(len(runs.x), dtype=int)
    for label, (_, held) in enumerate(folds):
        labels[to_numpy(held)] = label
    groups = CopyGroups(labels, len(labels), runs.x.device)

    def residuals(part: Part) -> Tensor:
        if isinstance(part.model, Process | TruncatedProcess):
            return part.scale * part.model.group_residuals(groups)
        return part.scale * part.model.loo_residuals

    return runs.y - fit.gather(residuals)
