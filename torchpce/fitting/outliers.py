"""The odd run that did not converge: one that a model of all the others misses by far more than it misses those."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.fitting.members import left_out_residuals, process_member
from torchpce.fitting.runs import ROUNDING, is_constant
from torchpce.fitting.transform_choice import MAPEstimate, best_transform

# A run is tried without if it is this many standard deviations from its left-out prediction.
_SUSPECT = 3.0
# It is wild if the others then miss it by this many standard deviations, and by this many of their typical errors.
_OUTLYING = 8.0
# A run that is predicted among this outer share of the outputs, and lies further out, may be the top of a real peak.
# Its miss counts this many times less.
_OUTER_SHARE = 0.1
_PEAK_ALLOWANCE = 3.0
# More than this share of the runs is no accident, but part of the simulator.
_MOST_SHARE = 0.1
_ROUNDS = 4


class Plain(NamedTuple):
    """A process without a transform, of ``(y - shift) / scale``. A crash code would swamp units common to all runs."""

    mode: MAPEstimate
    shift: float
    scale: float


def find_inliers(y: Tensor, whole: Plain, fit_plain: Callable[[Tensor], Plain]) -> Tensor:
    """``(n,)`` a mask on the host, false for the wild runs.

    Wild runs hide each other, so suspects are set aside in rounds, and judged together by the model of the rest. A
    peak that a transform explains is not wild.

    Args:
        y: ``(n,)`` the output, in physical units.
        whole: The process on all runs.
        fit_plain: The same on the runs of a mask.
    """
    x = whole.mode.likelihood.x
    weights = whole.mode.likelihood.weights[: len(x)]
    most = int(_MOST_SHARE * len(x))
    kept = torch.ones(len(x), dtype=torch.bool, device="cpu")
    rest = whole
    for _ in range(_ROUNDS):
        scores = _left_out_scores(rest.mode)
        room = most - int((~kept).sum())
        worst = scores.topk(min(room, int((scores > _SUSPECT).sum()))).indices
        trial = kept.index_fill(0, kept.nonzero()[worst, 0], False)
        if not len(worst) or is_constant(y.cpu()[trial, None], ROUNDING):
            break
        kept = trial
        rest = fit_plain(kept)
    suspects = (~kept).nonzero()[:, 0]
    if not len(suspects):
        return kept
    rows = suspects.to(x.device)
    values = (y[rows] - rest.shift) / rest.scale
    is_outlier = _misses(rest.mode, x[rows], values, weights[rows]) > _OUTLYING
    if is_outlier.any():
        transformed = best_transform([rest.mode], -rest.shift / rest.scale)
        is_outlier &= _misses(transformed, x[rows], values, weights[rows]) > _OUTLYING
    return kept.index_fill(0, suspects[~is_outlier], True)


def _left_out_scores(mode: MAPEstimate) -> Tensor:
    """``(n,)`` on the host: each run's left-out residual over its standard deviation."""
    state = mode.likelihood.factorize(mode.raw_parameters)
    residuals, precisions = mode.likelihood.leave_one_out(state.conditioned)
    return (residuals[:, 0].abs() * (precisions / mode.likelihood.total_variance(state)).sqrt()).nan_to_num(0.0).cpu()


def _misses(mode: MAPEstimate, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """``(k,)`` on the host: the errors at other runs, over their standard deviation or the typical error if larger."""
    likelihood = mode.likelihood
    states = [likelihood.factorize(mode.raw_parameters)]
    member = process_member(likelihood, states, likelihood.y)
    normals = member.normals(x)
    means, variances = member.moments(normals.means, normals.variances + normals.noises / weights[:, None])
    typical = left_out_residuals(likelihood, states).square().mean()
    predicted = means[:, 0]
    low, high = likelihood.y[: len(likelihood.x), 0].quantile(y.new_tensor([_OUTER_SHARE, 1 - _OUTER_SHARE]))
    is_peak = torch.where(y > predicted, predicted > high, predicted < low)
    misses = (y - predicted).abs() / variances[:, 0].maximum(typical).sqrt()
    return torch.where(is_peak, misses / _PEAK_ALLOWANCE, misses).cpu()
