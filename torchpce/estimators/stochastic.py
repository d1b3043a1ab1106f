"""``StochasticPCE``: the whole law of a stochastic simulator's response, from runs without replications."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchpce.core.errors import check_choice, check_number
from torchpce.core.random import RandomState
from torchpce.estimators.stochastic_base import Scattered, StochasticEstimator
from torchpce.inputs import Inputs
from torchpce.solvers.candidates import Space
from torchpce.solvers.location_scale import MOST_SEARCHED
from torchpce.stochastic.functions import ChaosFunctions
from torchpce.stochastic.latent import LATENTS
from torchpce.stochastic.likelihood import maximise
from torchpce.stochastic.modules import StochasticExpansion
from torchpce.stochastic.response import Response, laplace_draws
from torchpce.stochastic.search import LatentSearch

# Once this many runs have been held out, more folds add time but little certainty.
_ENOUGH_HELD_OUT = 3000


class StochasticPCE(StochasticEstimator):
    """Stochastic polynomial chaos (Zhu and Sudret 2022): an expansion in the inputs and a latent variable, plus noise.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        degree, q_norm: The truncation. ``None`` adapts, a number fixes, and a sequence lists candidates.
        latent: ``"normal"``, ``"uniform"``, or ``"auto"`` for the better.
        sigma: The deviation of the noise, in the output's units. By default cross-validation chooses it.
        folds: By default 10 below 200 runs, 5 below 1,000 and then 3. Replications stay together.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds, the starting points and the draws.
    """

    _optimiser = staticmethod(maximise)

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        degree: int | Sequence[int] | None = None,
        q_norm: float | Sequence[float] | None = None,
        latent: str = "auto",
        sigma: float | None = None,
        folds: int | None = None,
        drop_failed: bool = False,
        device: torch.device | str | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.degree = degree
        self.q_norm = q_norm
        self.latent = latent
        self.sigma = sigma
        self.folds = folds
        self.drop_failed = drop_failed
        self.device = device
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _describe(self) -> str:
        return "Stochastic PCE"

    def _space(self) -> Space:
        space = Space.of(self.degree, self.q_norm, None)
        if 0 in (space.degrees or ()):
            raise ValueError("degree must be at least 1, or the latent variable has no term.")
        return space

    def _respond(self, output: Scattered, seed: int) -> tuple[nn.Module, Any]:
        latents = LATENTS if check_choice("latent", self.latent, ("auto", *LATENTS)) == "auto" else [self.latent]
        runs, mean, n = output.runs, output.start.mean, len(output.y)
        scatter = float(output.start.left_out.square().mean().sqrt())
        unit = scatter * output.scale
        sigma = None if self.sigma is None else check_number("sigma", self.sigma, above=0) / unit
        if sigma is not None and sigma < 0.01:
            raise ValueError(f"sigma must be at least {0.01 * unit:.2g}, a hundredth of the scatter; got {self.sigma}.")
        count = self.folds if self.folds is not None else 10 if n < 200 else 5 if n < 1000 else 3
        rng = np.random.default_rng(seed)
        folds = runs.folds(count, rng)
        folds = [(_at_most(kept, rng), held) for kept, held in folds[: math.ceil(_ENOUGH_HELD_OUT / len(folds[0][1]))]]
        residuals = (output.y - mean(runs.x)) / scatter
        search = LatentSearch(
            runs.inputs, runs.x, residuals, output.weights, mean.basis.indices, folds, seed, sigma, self._optimiser
        )
        best = search.run(latents, self._space())
        level = output.scale * mean.coefficients + output.shift * mean.basis.is_constant.to(residuals)
        coefficients = unit * laplace_draws(*search.finish(best), seed)
        coefficients[: len(level)] += level[:, None]
        options: dict[str, Any] = {
            "indices": best.indices,
            "latent": best.likelihood.latent,
            "sigma": unit * best.sigma,
        }
        module = StochasticExpansion(runs.inputs, coefficients=coefficients[:, 0], **options).to(runs.x.device)
        return module, ChaosFunctions(module, coefficients)

    @property
    def sigma_(self) -> Any:
        """σ of each output."""
        return self._by_output(Response, lambda response, _: response.module.sigma)

    @property
    def latent_(self) -> Any:
        """The latent variable; for several outputs a list."""
        return self._each(Response, lambda response: response.module.latent)


def _at_most(rows: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    if len(rows) <= MOST_SEARCHED:
        return rows
    return rows[torch.from_numpy(rng.permutation(len(rows))[:MOST_SEARCHED]).to(rows.device)]
