"""``Blend``: the weighted mixture of models that ``AutoPCE`` fits."""

from functools import partial

import torch

from torchpce.core.random import RandomState
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.blend import blend_output
from torchpce.fitting.fit import Fit
from torchpce.fitting.mixture import Mixture
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs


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

    def _fit(self, runs: Runs, seed: int) -> Fit:
        columns = (~runs.constant).nonzero()
        return Fit(runs, self._map(partial(blend_output, runs, seed), list(columns), runs))
