"""The next runs for a fitted model."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.linalg import eye_like
from torchpce.core.memory import check_memory
from torchpce.designs.sequential import DesignCovariance, least_variance, points_near, spread_points
from torchpce.expansion.model import Model
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.inputs.near_copies import probability_levels

_FEWEST_CANDIDATES = 1536
# With more models than this, those with the largest errors choose.
_MOST_MODELS = 8
# The process that fills the space: the most runs that it knows, its length for one input, and its nugget.
_MOST_KNOWN = 1000
_LENGTH = 0.5
_NUGGET = 1e-4


@torch.no_grad()
def propose(
    fit: Fit,
    n: int,
    rng: np.random.Generator,
    column: int | None,
    threshold: float | None,
    pending: Tensor,
    is_design_flawed: bool,
) -> Tensor:
    """``(n, d)`` new points for all outputs, each relative to its variance, or for one ``column``.

    Args:
        fit: The fit to improve.
        n: How many points.
        rng: Draws the candidates.
        column: The one column to serve, if any.
        threshold: The value of that column near which the error matters, if it does not everywhere.
        pending: ``(k, d)`` points that count as run.
        is_design_flawed: Whether the checks find fault with where the runs lie.
    """
    runs = fit.runs
    models = _worst_models(fit, column)
    count = max(_FEWEST_CANDIDATES, 2 * n)
    matrix_size = (1.5 * count + len(pending)) ** 2
    check_memory((4 + 2 * len(models)) * matrix_size, f"{n:,} proposals", "Ask for fewer at once.")

    if threshold is None or column is None or not models:
        candidates, weights = spread_points(runs.inputs, count, rng, runs.x.device)
    else:
        log_density = partial(_log_density_at_threshold, fit, column, threshold)
        candidates, weights = points_near(runs.inputs, count, rng, runs.x.device, log_density)
    is_new = are_new(candidates, torch.cat([runs.x, pending]))
    if is_new.sum() < n:
        raise ValueError(f"Only {is_new.sum()} points were found that have not been run; {n} were asked for.")

    # The pending points come last. They have no weight, and can't be chosen.
    points = torch.cat([candidates, pending])
    weights = torch.nn.functional.pad(weights, (0, len(pending)))
    allowed = torch.from_numpy(np.pad(is_new, (0, len(pending)))).to(runs.x.device)
    covariances = [pair for model in models for pair in model.design_covariances(points)]
    if not covariances or is_design_flawed:
        covariances = [_space_filling_covariance(runs, points)]
    chosen = least_variance(covariances[:_MOST_MODELS], weights, allowed, n, len(pending))
    return points[chosen]


def _worst_models(fit: Fit, column: int | None) -> list[Model]:
    """The models of the outputs that vary, or of one column, with the largest error first."""
    parts = fit.parts if column is None else [fit.by_column()[column]]
    models = [part.model for part in parts if fit.varies(part)]
    models.sort(key=lambda model: -float(model.loo_residuals.square().sum()))
    return models[:_MOST_MODELS]


def are_new(candidates: Tensor, known: Tensor) -> np.ndarray:
    """Which candidates equal neither a known point nor an earlier candidate. Discrete inputs repeat points."""
    points = to_numpy(torch.cat([known, candidates]))
    _, first_rows = np.unique(points, axis=0, return_index=True)
    return np.isin(np.arange(len(known), len(points)), first_rows)


def _log_density_at_threshold(fit: Fit, column: int, threshold: float, x: Tensor) -> Tensor:
    """How likely the output at each point is to be the threshold (Picheny et al. 2010), with heavy tails."""
    means, stds = fit.predict(x)
    mean = means[:, column]
    std = stds[:, column].clamp_min(1e-9 * float(mean.std()) + 1e-300)
    distance = (mean - threshold) / std
    return -3 * (distance.square() / 5).log1p() - std.log()  # Student's t with 5 degrees of freedom.


def _space_filling_covariance(runs: Runs, x: Tensor) -> DesignCovariance:
    """A rough process of every input, given the runs, whose points go where none lies.

    It stands in where every output was constant so far, or where the design has a finding: a fit can be sure of what
    such runs never showed.
    """
    known = to_numpy(runs.x)[:: 1 + len(runs.x) // _MOST_KNOWN]
    levels = x.new_tensor(probability_levels(runs.inputs, np.vstack([known, to_numpy(x)])))
    kernel = (-torch.cdist(levels, levels) / (_LENGTH * x.shape[1] ** 0.5)).exp()
    n = len(known)
    factor = torch.linalg.cholesky(kernel[:n, :n] + _NUGGET * eye_like(n, x))
    explained = torch.linalg.solve_triangular(factor, kernel[:n, n:], upper=False)
    return kernel[n:, n:] - explained.T @ explained, x.new_zeros(())
