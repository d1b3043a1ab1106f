"""L-BFGS for smooth losses that can fail to evaluate.

``torch.optim.LBFGS`` is not used: it costs a second to set up, more for each step than our small losses do,
and a NaN sends it off to infinity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from torchpce.core.progress import progress

#: From parameters to the loss and its gradient. A loss that is not finite marks a point to step back from.
Objective = Callable[[Tensor], tuple[float, Tensor]]

#: ``(batch,)`` losses and their gradients.
Evaluation = tuple[Tensor, Tensor]

_HISTORY, _MOST_BATCH_STEPS = 30, 60
_PATIENCE = 4
# A curvature is renewed every few steps, with a floor under it, and then only the last steps correct it.
_REFRESH, _DAMPING, _GUIDED_HISTORY = 4, 0.05, 8


@dataclass(frozen=True)
class Minimum:
    """Where a search ended."""

    x: Tensor
    loss: float


def minimize(
    objective: Objective,
    x: Tensor,
    *,
    tolerance: float,
    max_steps: int = 300,
    max_move: float = 3.0,
    curvature: Callable[[Tensor], Tensor] | None = None,
) -> Minimum:
    """Minimise from ``x``, until a few steps together gain less than ``tolerance``.

    Args:
        objective: The loss and its gradient.
        x: ``(p,)`` start.
        tolerance: A gain in the loss that is too small to matter.
        max_steps: Most line searches.
        max_move: Most that one step may change one parameter.
        curvature: A positive semi-definite estimate of the Hessian, which L-BFGS then only has to correct.
    """
    loss, gradient = objective(x)
    moves = changes = x.new_zeros(0, len(x))
    losses, metric = [loss], None
    for step in progress(count(), "Fitting"):
        stalled = len(losses) > _PATIENCE and losses[-_PATIENCE - 1] - loss < tolerance
        if step == max_steps or stalled or not math.isfinite(loss) or not len(x):
            break
        if curvature is not None and (step < 3 or not step % _REFRESH):
            factor, failed = torch.linalg.cholesky_ex(curvature(x) + _DAMPING * torch.eye(len(x)).to(x))
            metric = metric if failed or not factor.diagonal().sum().isfinite() else factor
            moves, changes = moves[-_GUIDED_HISTORY:], changes[-_GUIDED_HISTORY:]
        direction = -_inverse_hessian_times(gradient, moves, changes, metric)
        reach, settled = float(direction.abs().max()), step > 2 and losses[-2] - loss < tolerance
        if not reach > 0 or (metric is not None and settled and -gradient @ direction < tolerance / 2):
            break
        first = reach if len(moves) or metric is not None else 1
        found = _line_search(objective, x, loss, gradient, direction / reach, first, max_move)
        if found is None:
            if not len(moves):
                break
            moves, changes = moves[:0], changes[:0]  # Try once more without the history.
            continue
        move, change = found[0] - x, found[2] - gradient
        if move @ change > 1e-10 * move.norm() * change.norm():
            moves = torch.cat([moves[1 - _HISTORY :], move[None]])
            changes = torch.cat([changes[1 - _HISTORY :], change[None]])
        x, loss, gradient = found
        losses.append(loss)
    return Minimum(x, loss)


def minimize_batch(
    objective: Callable[[Tensor], Evaluation],
    x: Tensor,
    root: Tensor,
    tolerance: float,
    first: Evaluation | None = None,
) -> tuple[Tensor, Tensor]:
    """Independent problems in step, each with its own history and step length. Returns the points and their losses.

    Args:
        objective: From ``(batch, p)`` points to ``(batch,)`` losses and their gradients.
        x: ``(batch, p)`` starts.
        root: ``(batch, p, p)`` with ``root rootᵀ`` near the inverse Hessian, which L-BFGS then only has to correct.
        tolerance: The search ends once the next steps promise less than this on average.
        first: The objective at ``x``, if it is known.
    """

    def whitened(losses: Tensor, gradients: Tensor) -> Evaluation:
        return losses, (gradients[:, None] @ root)[:, 0]

    loss, gradient = whitened(*(first or objective(x)))
    moves = changes = x.new_zeros(len(x), 0, x.shape[1])
    step = torch.ones_like(loss)
    for _ in range(_MOST_BATCH_STEPS):
        direction = -_inverse_hessian_times(gradient, moves, changes)
        promise = -(gradient * direction).sum(dim=1) * step
        if not promise.mean() > 2 * tolerance:
            break
        move = direction * step[:, None]
        trial = x + (root @ move[..., None])[..., 0]
        new_loss, new_gradient = whitened(*objective(trial))
        better, change = new_loss <= loss - 1e-4 * promise, new_gradient - gradient
        curved = (better & ((move * change).sum(dim=1) > 1e-8 * promise))[:, None]
        moves = torch.cat([moves[:, 1 - _HISTORY :], torch.where(curved, move, 0.0)[:, None]], dim=1)
        changes = torch.cat([changes[:, 1 - _HISTORY :], torch.where(curved, change, 0.0)[:, None]], dim=1)
        vertex = (promise / (2 * (new_loss - loss + promise))).nan_to_num(0.0).clamp(0.1, 0.5)
        # Where the loss curves downward there is nothing to learn, and a longer step gets out sooner.
        step = torch.where(better, torch.where(curved[:, 0], 1.0, 2 * step), step * vertex)
        x, gradient = torch.where(better[:, None], trial, x), torch.where(better[:, None], new_gradient, gradient)
        loss = torch.where(better, new_loss, loss)
    return x, loss


def _inverse_hessian_times(gradient: Tensor, moves: Tensor, changes: Tensor, metric: Tensor | None = None) -> Tensor:
    """The two-loop recursion as two triangular solves (Byrd, Nocedal and Schnabel 1994). Zero pairs are skipped.

    The first guess of the Hessian has the Cholesky factor ``metric``. Without one it is the identity for a batch, and
    otherwise the multiple of it that the last step suggests.
    """
    column = gradient[..., None]
    if not moves.shape[-2]:
        return gradient if metric is None else torch.cholesky_solve(column, metric)[..., 0]
    products = moves @ changes.mT
    diagonal = products.diagonal(dim1=-2, dim2=-1)
    if batched := gradient.ndim > 1:
        products = products + (diagonal == 0).to(products).diag_embed()
    first = torch.linalg.solve_triangular(products, moves @ column, upper=True)
    rest = column - changes.mT @ first
    if metric is not None:
        rest = torch.cholesky_solve(rest, metric)
    elif not batched:
        rest = rest * (diagonal[-1] / changes[-1].square().sum())
    second = torch.linalg.solve_triangular(products.mT, diagonal[..., None] * first - changes @ rest, upper=False)
    return (rest + moves.mT @ second)[..., 0]


def _line_search(
    objective: Objective, x: Tensor, loss: float, gradient: Tensor, direction: Tensor, step: float, most: float
) -> tuple[Tensor, float, Tensor] | None:
    """A point that meets the weak Wolfe conditions, else the last that lowers the loss enough, else ``None``."""
    slope = float(gradient @ direction)
    short, long, step, best = 0.0, math.inf, min(step, most), None
    for _ in range(8):
        point = x + step * direction
        value, new_gradient = objective(point)
        new_slope = float(new_gradient @ direction)
        if not (value <= loss + 1e-4 * step * slope and math.isfinite(value + new_slope)):
            long = step
            curvature = value - loss - slope * step
            vertex = -slope * step / (2 * curvature) if curvature > 0 else 0.0
            step = (short + long) / 2 if short else step * min(max(vertex, 0.1), 0.5)
            continue
        best = point, value, new_gradient
        if new_slope >= 0.9 * slope or step >= most or long < math.inf:
            break
        short, step = step, min(3 * step, most)
    return best
