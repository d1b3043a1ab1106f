"""``Blend``: the weighted mixture of models that ``AutoPCE`` fits."""

from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.blend import fit_blend
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import FoldResults, from_blend
from torchpce.fitting.runs import Runs
from torchpce.solvers.cross_validation import Fold


class Blend(Surrogate):
    """Each output as its own blend of Gaussian processes and a sparse expansion: what ``AutoPCE.best_`` usually is.

    The arguments are those of ``AutoPCE``, which turns to a single method where a blend would be too slow.
    """

    _takes_gradients = True

    def _describe(self) -> str:
        names = {score.name for part in self._fitted.parts for score in part.model.scores if score.weight}
        return f"Blend of {len(names)} models" if len(names) > 1 else "Blend led by one model"

    def _fit(self, runs: Runs, seed: int) -> Fit:
        return fit_blend(runs, seed, self._map)

    def _fold_results(self, runs: Runs, folds: list[Fold]) -> FoldResults:
        return from_blend(self._fitted, runs, folds) or super()._fold_results(runs, folds)
