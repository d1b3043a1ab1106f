"""The next runs of a simulator with several levels: each lowers the highest level's variance most for its cost."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.memory import check_memory
from torchpce.designs.sequential import DesignCovariance, least_variance, spread_points
from torchpce.expansion.unit_field import correlation_of
from torchpce.fitting.fit import Fit
from torchpce.fitting.proposals import are_new

_FEWEST_CANDIDATES = 512
_MOST_COLUMNS = 4


@torch.no_grad()
def propose_levels(
    fits: Sequence[Fit], costs: Sequence[float], n: int, rng: np.random.Generator, column: int | None, pending: Tensor
) -> tuple[Tensor, list[int]]:
    """``(n, d)`` points, and for each the place of its level among the ``fits``, which go from the cheapest up.

    ``column`` is the one output to serve, if any. ``(k, d)`` points that are ``pending`` count as run at every level.
    """
    top = fits[-1]
    count = max(_FEWEST_CANDIDATES, 2 * n)
    check_memory(
        3 * _MOST_COLUMNS * (len(fits) * (1.5 * count + len(pending))) ** 2, f"{n:,} proposals", "Ask for fewer."
    )
    candidates, weights = spread_points(top.runs.inputs, count, rng, top.runs.x.device)
    errors = (
        top.runs.relative_error(top.loo_residuals())
        if not top.runs.outputs.complex
        else top.runs.x.new_ones(len(top.order))
    )
    varying = [j for j in errors.argsort(descending=True).tolist() if not top.runs.constant[j]]
    columns = varying[:_MOST_COLUMNS] if column is None else [column]
    x = torch.cat([candidates, pending])

    # The joint variables are each level at every candidate, and then each level at every pending point.
    k = len(candidates)
    places = torch.arange(len(fits) * len(x), device=x.device).view(len(fits), -1)
    order = torch.cat([places[:, :k].flatten(), places[:, k:].flatten()])
    design_covariances = [
        (covariance[order][:, order], noise) for covariance, noise in (_joint_covariance(fits, j, x) for j in columns)
    ]
    padding = (0, len(fits) * len(pending))
    is_new = np.concatenate([are_new(candidates, torch.cat([fit.runs.x, pending])) for fit in fits])
    if is_new.sum() < n:
        raise ValueError(f"Only {is_new.sum()} points were found that have not been run; {n} were asked for.")
    allowed = torch.from_numpy(np.pad(is_new, padding)).to(x.device)
    of_top = torch.nn.functional.pad(weights, ((len(fits) - 1) * k, padding[1]))
    prices = x.new_tensor(np.pad(np.repeat(costs, k), padding, constant_values=1))
    chosen = least_variance(design_covariances, of_top, allowed, n, padding[1], prices)
    return candidates[[place % k for place in chosen]], [place // k for place in chosen]


def _joint_covariance(fits: Sequence[Fit], column: int, x: Tensor) -> DesignCovariance:
    """The covariance of one output at ``(k, d)`` points on all levels, each scaled to its part in the highest.

    A level is the one below it plus an independent part, so two levels share the covariance of the lower.
    """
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
    return joint, models[-1].noise[0]
