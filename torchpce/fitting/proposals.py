"""The next runs for a fitted model."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.memory import check_memory
from torchpce.designs.sequential import Belief, least_variance, points_near, spread_points
from torchpce.fitting.fit import ConstantModel, Fit

_POINTS = 1536
# With more models than this, those with the largest errors choose.
_MOST_MODELS = 8


@torch.no_grad()
def propose(
    fit: Fit, n: int, rng: np.random.Generator, column: int | None, threshold: float | None, pending: Tensor
) -> Tensor:
    """``(n, d)`` new points for all outputs, each relative to its variance, or for one ``column``."""
    inputs, device, count = fit.runs.inputs, fit.runs.x.device, max(_POINTS, 2 * n)
    parts = fit.parts if column is None else [fit.by_column()[column]]
    models = [part.model for part in parts if not isinstance(part.model, ConstantModel)]
    models = sorted(models, key=lambda model: -float(model.loo_residuals.square().sum()))[:_MOST_MODELS]
    check_memory(
        (4 + 2 * len(models)) * (1.5 * count + len(pending)) ** 2, f"{n:,} proposals", "Ask for fewer at once."
    )
    if threshold is None or column is None or not models:
        x, weights = spread_points(inputs, count, rng, device)
    else:
        x, weights = points_near(inputs, count, rng, device, partial(_log_density, fit, column, threshold))
    # Discrete inputs repeat points, and a point that was run tells nothing new.
    known = len(fit.runs.x) + len(pending)
    first = np.unique(to_numpy(torch.cat([fit.runs.x, pending, x])), axis=0, return_index=True)[1]
    allowed = np.isin(np.arange(len(x) + len(pending)), first - known)
    if allowed.sum() < n:
        raise ValueError(f"Only {allowed.sum()} points were found that have not been run; {n} were asked for.")
    x, weights = torch.cat([x, pending]), torch.nn.functional.pad(weights, (0, len(pending)))
    beliefs = [belief for model in models for belief in model.beliefs(x)] or [_ignorance(x)]
    return x[least_variance(beliefs[:_MOST_MODELS], weights, torch.from_numpy(allowed).to(device), n, len(pending))]


def _log_density(fit: Fit, column: int, threshold: float, x: Tensor) -> Tensor:
    """How likely the output at each point is to be the threshold (Picheny et al. 2010), with heavy tails."""
    mean, std = fit.predict(x, variance=True)
    assert std is not None
    spread = std[:, column].clamp_min(1e-9 * float(mean[:, column].std()) + 1e-300)
    return -3 * (((mean[:, column] - threshold) / spread).square() / 5).log1p() - spread.log()


def _ignorance(x: Tensor) -> Belief:
    """Where every output was constant so far, the points should just fill the space."""
    ranks = x.argsort(dim=0).argsort(dim=0).to(x) / len(x)
    return (-torch.cdist(ranks, ranks) / x.shape[1] ** 0.5).exp(), x.new_zeros(())
