"""The odd run that did not converge: one that a model of all the others misses by far more than it misses those."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpce.fitting.members import left_out_residuals, process_member
from torchpce.fitting.transform_choice import Mode

# A run is tried without if it is this many standard deviations from its left-out prediction.
_SUSPECT = 3.0
# It is wild if the others then miss it by this many standard deviations, and by this many of their typical errors.
_WILD = 8.0
# More than this share of the runs is no accident, but part of the simulator.
_MOST_SHARE = 0.1
_ROUNDS = 4


def tame_runs(whole: Mode, fit_plain: Callable[[Tensor], Mode], fit_transformed: Callable[[Mode], Mode]) -> Tensor:
    """``(n,)`` a mask on the host, false for the wild runs.

    Wild runs hide each other, so suspects are set aside in rounds, and judged together by the model of the rest. A
    peak that a transform explains is not wild.

    Args:
        whole: The process on all runs, without a transform.
        fit_plain: The same on the runs of a mask.
        fit_transformed: Adds the best transform to such a process.
    """
    x = whole.evidence.x
    y = whole.evidence.y[: len(x), 0]
    weights = whole.evidence.weights[: len(x)]
    most = int(_MOST_SHARE * len(x))
    kept = torch.ones(len(x), dtype=torch.bool)
    rest = whole
    for _ in range(_ROUNDS):
        scores = _left_out_scores(rest)
        room = most - int((~kept).sum())
        worst = scores.topk(min(room, int((scores > _SUSPECT).sum()))).indices
        trial = kept.index_fill(0, kept.nonzero()[worst, 0], False)
        remaining = y.cpu()[trial]
        if not len(worst) or remaining.min() == remaining.max():
            break
        kept = trial
        rest = fit_plain(kept)
    suspects = (~kept).nonzero()[:, 0]
    if not len(suspects):
        return kept
    rows = suspects.to(x.device)
    is_wild = _misses(rest, x[rows], y[rows], weights[rows]) > _WILD
    if is_wild.any():
        is_wild &= _misses(fit_transformed(rest), x[rows], y[rows], weights[rows]) > _WILD
    return kept.index_fill(0, suspects[~is_wild], True)


def _left_out_scores(mode: Mode) -> Tensor:
    """``(n,)`` on the host: each run's left-out residual over its standard deviation."""
    state = mode.evidence.state(mode.free)
    residuals, precisions = mode.evidence.leave_one_out(state.conditioned)
    return (residuals[:, 0].abs() * (precisions / mode.evidence.total_variance(state)).sqrt()).nan_to_num(0.0).cpu()


def _misses(mode: Mode, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """``(k,)`` on the host: the errors at other runs, over their standard deviation or the typical error if larger."""
    evidence = mode.evidence
    states = [evidence.state(mode.free)]
    member = process_member(evidence, states, evidence.y)
    normals = member.normals(x)
    means, variances = member.moments(normals.means, normals.variances + normals.noises / weights[:, None])
    typical = left_out_residuals(evidence, states).square().mean()
    return ((y - means[:, 0]).abs() / variances[:, 0].maximum(typical).sqrt()).cpu()
