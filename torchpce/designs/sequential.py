"""The next runs: each is the candidate that most lowers the posterior variance, integrated over the inputs."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.inputs import Inputs
from torchpce.inputs.sampling import unit_sample

#: The ``(k, k)`` posterior covariance at some points, and the variance of a new run's noise.
Belief = tuple[Tensor, Tensor]
_POOL, _WIDER = 2**15, 1.7


def spread_points(inputs: Inputs, count: int, rng: np.random.Generator, device: torch.device) -> tuple[Tensor, Tensor]:
    """``count`` points with weights that integrate over the inputs, then half as many nearer the ends, of weight 0."""
    levels = unit_sample(count + count // 2, len(inputs), "sobol", rng)
    bounded = np.array([law.is_bounded for law in inputs.marginals])
    scores = scipy.special.ndtri(levels)
    scores[count:] *= np.where(bounded, 2.0, 1.3)
    weights = torch.from_numpy((np.arange(len(scores)) < count) / count)
    return inputs.from_scores(torch.from_numpy(scores).clamp(-5.5, 5.5).to(device)), weights.to(device)


def points_near(
    inputs: Inputs,
    count: int,
    rng: np.random.Generator,
    device: torch.device,
    log_density: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Points and weights that integrate over the inputs' law times a density, which may sit far out in a tail."""
    scores = normal(rng, _POOL, len(inputs), like=torch.empty(0, dtype=torch.float64, device=device))
    scores = torch.cat([scores[: _POOL // 4], _WIDER * scores[_POOL // 4 :]]).clamp(-5.9, 5.9)
    x, squares = inputs.from_scores(scores), scores.square().sum(dim=1)
    wide = squares / 2 * (1 - _WIDER**-2) - len(inputs) * np.log(_WIDER) + np.log(3)
    logs = log_density(x).nan_to_num(-1e300) - torch.nn.functional.softplus(wide)
    # Priority sampling (Duffield, Lund and Thorup 2007): without replacement, and unbiased.
    priorities, kept = (logs - torch.from_numpy(np.log(rng.random(_POOL))).to(logs)).topk(count + 1)
    return x[kept[:-1]], logs[kept[:-1]].maximum(priorities[-1]).softmax(dim=0)


def least_variance(beliefs: Sequence[Belief], weights: Tensor, allowed: Tensor, n: int, given: int = 0) -> list[int]:
    """Greedily, ``n`` of the ``allowed`` points. The last ``given`` are taken first, and not returned.

    Observing a point changes the covariance by rank one, whatever its output turns out to be.
    """
    matrices, chosen, allowed = [matrix.clone() for matrix, _ in beliefs], list[int](), allowed.clone()
    floors = [noise + 1e-9 * matrix.diagonal().abs().mean() + 1e-300 for matrix, noise in beliefs]
    for step in progress(range(given + n), "Choosing points"):
        if step < given:
            best = len(weights) - 1 - step
        else:
            gains = sum(weights @ m.square() / (m.diagonal().abs() + f) for m, f in zip(matrices, floors, strict=True))
            best = int(torch.where(allowed, torch.as_tensor(gains), -1.0).argmax())
            chosen.append(best)
        allowed[best] = False
        for matrix, floor in zip(matrices, floors, strict=True):
            column = matrix[best] / (matrix[best, best].abs() + floor).sqrt()
            matrix.addcmul_(column[:, None], column, value=-1)
    return chosen
