"""``Blend``: the weighted mixture of models that ``AutoPCE`` fits."""

import dataclasses
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import FitWarning, listing, warn
from torchpce.core.random import RandomState
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.blend import Guests, blend_output
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import can_start_folds, fold_predictions
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.models.mixture import Mixture


class Blend(Surrogate):
    """Each output as its own blend of Gaussian processes and a sparse expansion: what ``AutoPCE.best_`` usually is.

    The arguments are those of ``AutoPCE``, which turns to a single method where a blend would be too slow.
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

    def _describe(self) -> str:
        mixtures = [part.model for part in self._fitted.parts if isinstance(part.model, Mixture)]
        names = {score.name for mixture in mixtures for score in mixture.scores if score.weight}
        return f"Blend of {len(names)} models" if len(names) > 1 else "Blend led by one model"

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        fit = self._fit(runs, seed)
        if fit.runs.outliers is not None:  # Folds leave out the same runs, which they might miss among fewer others.
            runs = dataclasses.replace(runs, outliers=fit.runs.outliers[_sorting(runs).argsort()])
        return self._adopt(fit, runs, seed, named)

    def _fit(self, runs: Runs, seed: int) -> Fit:
        runs = _with_unit_weight(runs.rows(_sorting(runs)))
        columns = (~runs.constant).nonzero()
        blends = self._map(partial(blend_output, runs, seed, guests=self._guests()), list(columns), runs)
        for part, is_outlier in blends:
            if is_outlier.any():
                runs = _with_wild_values(runs, part.columns, is_outlier)
        return Fit(runs, [blend.part for blend in blends])

    def _guests(self) -> Guests | None:
        """What gives a subclass's further members."""
        return None

    def _cross_validate(self, fold_count: int) -> list[Tensor]:
        fit = self._fitted
        runs = fit.runs.detached()
        places = _sorting(self._runs).argsort()
        given_folds = self._runs.folds(fold_count, np.random.default_rng(self._seed))
        folds = [(places[kept].sort().values, places[held]) for kept, held in given_folds]
        if not all(can_start_folds(runs, part, folds) for part in fit.parts):
            return super()._cross_validate(fold_count)
        by_part = self._map(partial(fold_predictions, runs, folds), fit.parts, fit.runs)
        return [fit.join(by_part)[places]]


def _sorting(runs: Runs) -> Tensor:
    """``(n,)`` the rows in sorted order. Draws of hyperparameters would otherwise depend on the order of a table."""
    keys = [*to_numpy(runs.y).T, to_numpy(runs.sites())]
    return torch.from_numpy(np.lexsort(keys)).to(runs.x.device)


def _with_unit_weight(runs: Runs) -> Runs:
    """A new run has weight 1 or, if all weights lie on one side of that, the nearest of them.

    Through a transform the noise of a new run moves its mean, so that noise has to be one that runs can have.
    """
    nearest = min(max(1.0, float(runs.weights.min())), float(runs.weights.max()))
    return dataclasses.replace(runs, weights=runs.weights / nearest)


def _with_wild_values(runs: Runs, column: Tensor, is_outlier: Tensor) -> Runs:
    """Mark the ``(n,)`` wild runs of a ``(1,)`` column, with a warning."""
    name = runs.outputs.of_column(int(column))
    wild_values = runs.y.detach().cpu()[is_outlier.cpu(), int(column)].tolist()
    values = listing(list(dict.fromkeys(f"{value:.6g}" for value in wild_values)))
    message = (
        f"The fit of {name} leaves out {len(wild_values)} of {len(is_outlier)} runs, where it is {values}: all the others "
        "predict something far from that. Check that those runs converged. If they are right, the output has a narrow "
        "peak or a jump there, which its statistics and errors miss: add runs near them."
    )
    warn(message, FitWarning)
    outliers = is_outlier[:, None] & (torch.arange(runs.y.shape[1], device=column.device) == column)
    return dataclasses.replace(runs, outliers=outliers if runs.outliers is None else outliers | runs.outliers)
