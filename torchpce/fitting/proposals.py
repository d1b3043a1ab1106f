"""The next runs for a fitted model."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt, to_numpy
from torchpce.core.linalg import eye_like
from torchpce.core.memory import check_memory
from torchpce.designs.sequential import DesignCovariance, least_variance, points_near, spread_points
from torchpce.expansion.model import Model
from torchpce.expansion.unit_field import correlation_of
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.inputs.near_copies import probability_levels

_FEWEST_CANDIDATES = 1536
# With several levels of fidelity, each has so many candidates, and at most so many outputs choose.
_FEWEST_OF_LEVEL = 512
_MOST_COLUMNS = 4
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
    points = torch.cat([candidates, pending])
    covariances = [pair for model in models for pair in model.design_covariances(points)]
    if not covariances or is_design_flawed:
        covariances = [_space_filling_covariance(runs, points)]
    return _choose([fit], [1.0], covariances[:_MOST_MODELS], candidates, weights, pending, n)[0]


@torch.no_grad()
def propose_levels(
    fits: Sequence[Fit], costs: Sequence[float], n: int, rng: np.random.Generator, column: int | None, pending: Tensor
) -> tuple[Tensor, list[int]]:
    """``(n, d)`` points, and for each the place of its level among the ``fits``, which go from the cheapest up.

    Each lowers the highest level's variance most for its cost. ``pending`` points count as run at every level.
    """
    runs = fits[-1].runs
    count = max(_FEWEST_OF_LEVEL, 2 * n)
    matrix_size = (len(fits) * (1.5 * count + len(pending))) ** 2
    check_memory(3 * _MOST_COLUMNS * matrix_size, f"{n:,} proposals", "Ask for fewer at once.")
    candidates, weights = spread_points(runs.inputs, count, rng, runs.x.device)
    errors = torch.ones_like(runs.y[0]) if runs.outputs.complex else runs.relative_error(fits[-1].loo_residuals())
    varying = [j for j in errors.argsort(descending=True).tolist() if not runs.constant[j]]
    columns = varying[:_MOST_COLUMNS] if column is None else [column]
    covariances = [_covariance_of_levels(fits, j, candidates, pending) for j in columns]
    return _choose(fits, costs, covariances, candidates, weights, pending, n)


def _choose(
    fits: Sequence[Fit],
    costs: Sequence[float],
    covariances: list[DesignCovariance],
    candidates: Tensor,
    weights: Tensor,
    pending: Tensor,
    n: int,
) -> tuple[Tensor, list[int]]:
    """Return points and levels. The covariances are of each level at every candidate, and then at those pending."""
    is_new = np.concatenate([_are_new(candidates, torch.cat([fit.runs.x, pending])) for fit in fits])
    if is_new.sum() < n:
        raise ValueError(f"Only {is_new.sum()} points were found that have not been run; {n} were asked for.")
    k = len(candidates)
    given = len(fits) * len(pending)
    allowed = torch.from_numpy(np.pad(is_new, (0, given))).to(candidates.device)
    of_highest = torch.nn.functional.pad(weights, ((len(fits) - 1) * k, given))
    prices = candidates.new_tensor(np.pad(np.repeat(costs, k), (0, given), constant_values=1))
    chosen = least_variance(covariances, of_highest, allowed, n, given, prices)
    return candidates[[place % k for place in chosen]], [place // k for place in chosen]


def _worst_models(fit: Fit, column: int | None) -> list[Model]:
    """The models of the outputs that vary, or of one column, with the largest error first."""
    parts = fit.parts if column is None else [fit.by_column()[column]]
    models = [part.model for part in parts if fit.varies(part)]
    models.sort(key=lambda model: -float(model.loo_residuals.square().sum()))
    return models[:_MOST_MODELS]


def _are_new(candidates: Tensor, known: Tensor) -> np.ndarray:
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


def _covariance_of_levels(fits: Sequence[Fit], column: int, candidates: Tensor, pending: Tensor) -> DesignCovariance:
    """The covariance of one output on all levels, each scaled to its part in the highest.

    A level is the one below it plus an independent part, so two levels share the covariance of the lower.
    """
    x = torch.cat([candidates, pending])
    models = [fit.column(column).model for fit in fits]
    covariances = [model.predict_jointly(x)[1][..., 0] for model in models]
    sensitivities = [model.sensitivity for model in models]
    for level in range(1, len(fits)):
        inherited = sensitivities[level] ** 2 * covariances[level - 1]
        own_stds = safe_sqrt((covariances[level] - inherited).diagonal().clamp_min(0))
        covariances[level] = inherited + own_stds[:, None] * correlation_of(covariances[level]) * own_stds
    shares = [np.prod(sensitivities[level + 1 :]) ** 2 * each for level, each in enumerate(covariances)]
    levels = range(len(fits))
    joint = torch.cat([torch.cat([shares[min(row, other)] for other in levels], dim=1) for row in levels])
    places = torch.arange(len(joint), device=x.device).view(len(fits), -1)
    order = torch.cat([places[:, : len(candidates)].flatten(), places[:, len(candidates) :].flatten()])
    return joint[order][:, order], models[-1].noise[0]
