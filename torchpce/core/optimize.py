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

from torchpce.core.linalg import eye_like
from torchpce.core.progress import progress

#: From parameters to the loss and its gradient. A loss that is not finite marks a point to step back from.
Objective = Callable[[Tensor], tuple[float, Tensor]]

#: ``(batch,)`` losses and their gradients.
Evaluation = tuple[Tensor, Tensor]

_HISTORY = 30
_MOST_BATCH_STEPS = 60
_MOST_TRIALS = 8
_PATIENCE = 4
# A curvature is renewed every few steps, with a floor under it, and then only the last steps correct it.
_REFRESH = 4
_DAMPING = 0.05
_GUIDED_HISTORY = 8
# Wolfe's conditions: the share of the promised gain that a step must bring, and of the slope that may remain.
_SUFFICIENT_GAIN = 1e-4
_REMAINING_SLOPE = 0.9


@dataclass(frozen=True)
class Minimum:
    """Where a search ended."""

    x: Tensor
    loss: float


@dataclass(frozen=True)
class _Point:
    """``(p,)`` parameters, with the loss and its gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor


@dataclass(frozen=True)
class _History:
    """``(..., steps, p)`` past moves, and the changes that they made to the gradient."""

    moves: Tensor
    changes: Tensor

    @classmethod
    def empty(cls, x: Tensor) -> "_History":
        """For ``(..., p)`` parameters."""
        nothing = x.new_zeros(*x.shape[:-1], 0, x.shape[-1])
        return cls(nothing, nothing)

    @property
    def is_empty(self) -> bool:
        return self.moves.shape[-2] == 0

    def last(self, steps: int) -> "_History":
        return _History(self.moves[..., -steps:, :], self.changes[..., -steps:, :])

    def with_step(self, move: Tensor, change: Tensor) -> "_History":
        """With one more ``(..., p)`` step, in place of the oldest if the history is full."""
        kept = self.last(_HISTORY - 1)
        moves = torch.cat([kept.moves, move.unsqueeze(-2)], dim=-2)
        changes = torch.cat([kept.changes, change.unsqueeze(-2)], dim=-2)
        return _History(moves, changes)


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
    point = _Point(x, loss, gradient)
    losses = [loss]
    history = _History.empty(x)
    metric = None
    for step in progress(count(), "Fitting"):
        stalled = len(losses) > _PATIENCE and losses[-_PATIENCE - 1] - point.loss < tolerance
        if step == max_steps or stalled or not math.isfinite(point.loss) or not len(x):
            break
        if curvature is not None and (step < 3 or step % _REFRESH == 0):
            factor = _damped_cholesky(curvature(point.x), like=point.x)
            if factor is not None:
                metric = factor
            history = history.last(_GUIDED_HISTORY)

        direction = -_inverse_hessian_times(point.gradient, history, metric)
        reach = float(direction.abs().max())
        if not reach > 0:
            break
        settled = step > 2 and losses[-2] - point.loss < tolerance
        if metric is not None and settled and -point.gradient @ direction < tolerance / 2:
            break

        knows_scale = metric is not None or not history.is_empty
        first_length = reach if knows_scale else 1
        found = _line_search(objective, point, direction / reach, first_length, max_move)
        if found is None:
            if history.is_empty:
                break
            history = _History.empty(x)  # Try once more without the history.
            continue

        move = found.x - point.x
        change = found.gradient - point.gradient
        if move @ change > 1e-10 * move.norm() * change.norm():
            history = history.with_step(move, change)
        point = found
        losses.append(point.loss)
    return Minimum(point.x, point.loss)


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

    def whitened(gradients: Tensor) -> Tensor:
        return (gradients[:, None] @ root)[:, 0]

    loss, gradient = objective(x) if first is None else first
    gradient = whitened(gradient)
    history = _History.empty(x)
    length = torch.ones_like(loss)
    for _ in range(_MOST_BATCH_STEPS):
        direction = -_inverse_hessian_times(gradient, history)
        promise = -(gradient * direction).sum(dim=1) * length
        if not promise.mean() > 2 * tolerance:
            break
        move = direction * length[:, None]
        trial = x + (root @ move[..., None])[..., 0]
        trial_loss, trial_gradient = objective(trial)
        trial_gradient = whitened(trial_gradient)

        better = trial_loss <= loss - _SUFFICIENT_GAIN * promise
        change = trial_gradient - gradient
        curved = better & ((move * change).sum(dim=1) > 1e-8 * promise)
        learned_move = torch.where(curved[:, None], move, 0.0)
        learned_change = torch.where(curved[:, None], change, 0.0)
        history = history.with_step(learned_move, learned_change)

        # Where the loss curves downward there is nothing to learn, and a longer step gets out sooner.
        length_if_better = torch.where(curved, 1.0, 2 * length)
        vertex = promise / (2 * (trial_loss - loss + promise))
        length_if_worse = length * vertex.nan_to_num(0.0).clamp(0.1, 0.5)
        length = torch.where(better, length_if_better, length_if_worse)

        x = torch.where(better[:, None], trial, x)
        gradient = torch.where(better[:, None], trial_gradient, gradient)
        loss = torch.where(better, trial_loss, loss)
    return x, loss


def _damped_cholesky(hessian: Tensor, like: Tensor) -> Tensor | None:
    """The Cholesky factor of a ``(p, p)`` curvature with a floor under it, or ``None`` if it has no finite one."""
    factor, failed = torch.linalg.cholesky_ex(hessian + _DAMPING * eye_like(len(like), like))
    if failed or not factor.diagonal().sum().isfinite():
        return None
    return factor


def _inverse_hessian_times(gradient: Tensor, history: _History, metric: Tensor | None = None) -> Tensor:
    """The two-loop recursion as two triangular solves (Byrd, Nocedal and Schnabel 1994). Zero pairs are skipped.

    The first guess of the Hessian has the Cholesky factor ``metric``. Without one it is the identity for a batch, and
    otherwise the multiple of it that the last step suggests.
    """
    column = gradient[..., None]
    if history.is_empty:
        return gradient if metric is None else torch.cholesky_solve(column, metric)[..., 0]
    moves = history.moves
    changes = history.changes
    products = moves @ changes.mT
    diagonal = products.diagonal(dim1=-2, dim2=-1)
    is_batch = gradient.ndim > 1
    if is_batch:
        is_zero_pair = diagonal == 0
        products = products + is_zero_pair.to(products).diag_embed()

    first_loop = torch.linalg.solve_triangular(products, moves @ column, upper=True)
    rest = column - changes.mT @ first_loop
    if metric is not None:
        rest = torch.cholesky_solve(rest, metric)
    elif not is_batch:
        rest = rest * (diagonal[-1] / changes[-1].square().sum())
    right_side = diagonal[..., None] * first_loop - changes @ rest
    second_loop = torch.linalg.solve_triangular(products.mT, right_side, upper=False)
    return (rest + moves.mT @ second_loop)[..., 0]


def _line_search(objective: Objective, start: _Point, direction: Tensor, length: float, most: float) -> _Point | None:
    """A point that meets the weak Wolfe conditions, else the last that lowers the loss enough, else ``None``."""
    slope = float(start.gradient @ direction)
    length = min(length, most)
    too_short = 0.0
    has_overshot = False
    best = None
    for _ in range(_MOST_TRIALS):
        x = start.x + length * direction
        loss, gradient = objective(x)
        new_slope = float(gradient @ direction)
        gains_enough = loss <= start.loss + _SUFFICIENT_GAIN * length * slope
        if gains_enough and math.isfinite(loss + new_slope):
            best = _Point(x, loss, gradient)
            if new_slope >= _REMAINING_SLOPE * slope or length >= most or has_overshot:
                break
            too_short = length
            length = min(3 * length, most)
            continue
        has_overshot = True
        if too_short:
            length = (too_short + length) / 2
        else:  # Back to the vertex of the parabola through both points.
            curvature = loss - start.loss - slope * length
            vertex = -slope * length / (2 * curvature) if curvature > 0 else 0.0
            length = length * min(max(vertex, 0.1), 0.5)
    return best
