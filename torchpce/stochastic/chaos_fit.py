"""Stochastic PCE for one output: from its runs, through the search, to a model in physical units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.solvers.candidates import Space
from torchpce.solvers.cross_validation import Fold
from torchpce.solvers.location_scale import MOST_SEARCHED
from torchpce.stochastic.functions import ChaosFunctions
from torchpce.stochastic.modules import StochasticExpansion
from torchpce.stochastic.response import ScatteredOutput, laplace_draws
from torchpce.stochastic.search import LatentSearch
from torchpce.stochastic.warm_start import Optimiser

#: From a number of folds and a generator to the rows that each fold fits and holds out.
Splitter = Callable[[int, np.random.Generator], Sequence[Fold]]

# Once this many runs have been held out, more folds add time but little certainty.
_ENOUGH_HELD_OUT = 3000


@dataclass(frozen=True)
class ChaosOptions:
    """What the search may choose from.

    Attributes:
        latents: The latent variables.
        space: The truncations.
        sigma: σ in the output's units, if it is not to be chosen.
        folds: The number of folds, if not the default.
        optimiser: Solves a batch of likelihoods.
        nodes: The size of a fixed Gauss rule, if any.
    """

    latents: Sequence[str]
    space: Space
    sigma: float | None
    folds: int | None
    optimiser: Optimiser
    nodes: int | None = None


def fit_chaos(
    output: ScatteredOutput, options: ChaosOptions, split: Splitter, seed: int
) -> tuple[ChaosFunctions, float]:
    """The stochastic expansion with the best held-out likelihood, fitted to all runs, and that likelihood."""
    mean = output.start.mean
    unit = output.scatter * output.scale
    sigma = _relative_sigma(options.sigma, unit)
    count = _default_fold_count(len(output.y)) if options.folds is None else options.folds
    folds = _search_folds(split, count, seed)
    residuals = (output.y - mean(output.x)) / output.scatter
    runs = (output.inputs, output.x, residuals, output.weights)
    search = LatentSearch(*runs, mean.basis.indices, folds, seed, sigma, options.optimiser, options.nodes)
    best = search.best_candidate(options.latents, options.space)
    mode, precision = search.mode_and_precision(best)

    physical_mean = output.scale * mean.coefficients
    physical_mean = torch.where(mean.basis.is_constant, physical_mean + output.shift, physical_mean)
    coefficients = unit * laplace_draws(mode, precision, seed)
    coefficients[: len(physical_mean)] += physical_mean[:, None]
    module = StochasticExpansion(
        output.inputs,
        indices=best.indices,
        latent=best.likelihood.latent,
        sigma=unit * best.sigma,
        coefficients=coefficients[:, 0],
    )
    module.to(output.x.device).requires_grad_(False)
    held_weight = sum(float(output.weights[held].sum()) for _, held in folds)
    cv_score = best.score / held_weight - math.log(unit)
    return ChaosFunctions(module, coefficients), cv_score


def _relative_sigma(sigma: float | None, unit: float) -> float | None:
    """A given σ over the scatter."""
    if sigma is None:
        return None
    if sigma / unit < 0.01:
        raise ValueError(f"sigma must be at least {0.01 * unit:.2g}, a hundredth of the scatter; got {sigma}.")
    return sigma / unit


def _default_fold_count(runs: int) -> int:
    if runs < 200:
        return 10
    if runs < 1000:
        return 5
    return 3


def _search_folds(split: Splitter, count: int, seed: int) -> list[Fold]:
    """As many of the folds as the search needs, each with no more runs to fit than it needs."""
    rng = np.random.default_rng(seed)
    folds = split(count, rng)
    _, first_held = folds[0]
    needed = math.ceil(_ENOUGH_HELD_OUT / len(first_held))
    return [(_searched_rows(kept, rng), held) for kept, held in folds[:needed]]


def _searched_rows(rows: Tensor, rng: np.random.Generator) -> Tensor:
    if len(rows) <= MOST_SEARCHED:
        return rows
    chosen = rng.permutation(len(rows))[:MOST_SEARCHED]
    return rows[torch.from_numpy(chosen).to(rows.device)]
