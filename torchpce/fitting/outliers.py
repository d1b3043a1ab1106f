"""The odd run that did not converge: one that a model of all the others misses by far more than it misses those."""

import dataclasses

import torch
from torch import Tensor

from torchpce.core.errors import FitWarning, listing, warn
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import best_model, left_out_residuals
from torchpce.fitting.runs import ROUNDING, Runs, is_constant
from torchpce.gp.map_estimate import MAPEstimate, best_transform

# A run is tried without if it is this many standard deviations from its left-out prediction.
_SUSPECT = 3.0
# It is an outlier if the others then miss it by this many standard deviations, and as many typical errors.
# These limits were set on the test functions with spoiled runs, and on the clean real tables.
_OUTLYING = 8.0
# A run that is predicted among this outer share of the outputs, and lies further out, may be the top of a real peak.
# Its miss counts this many times less.
_OUTER_SHARE = 0.1
_PEAK_ALLOWANCE = 3.0
# More than this share of the runs is no accident, but part of the simulator.
_MOST_SHARE = 0.1
_ROUNDS = 4


def find_inliers(whole: Output) -> Tensor:
    """Return an ``(n,)`` mask on the host, false for the outliers: those that are known, or else those that are found.

    Outliers hide each other, so suspects are set aside in rounds, and judged together by the model of the rest, in
    its own units. A peak that a transform explains is no outlier.
    """
    x = whole.runs.x
    y = whole.runs.y.detach()[:, whole.column][:, 0]
    weights = whole.runs.weights
    if whole.runs.outliers is not None:
        known = ~whole.runs.outliers[:, whole.column].cpu()[:, 0]
        return known if known.any() and not is_constant(y.cpu()[known, None], ROUNDING) else torch.ones_like(known)
    most = int(_MOST_SHARE * len(x))
    kept = torch.ones(len(x), dtype=torch.bool, device="cpu")
    rest = whole
    for _ in range(_ROUNDS):
        scores = _left_out_scores(rest.polynomial_estimates[0])
        room = most - int((~kept).sum())
        worst = scores.topk(min(room, int((scores > _SUSPECT).sum()))).indices
        trial = kept.index_fill(0, kept.nonzero()[worst, 0], False)
        if not len(worst) or is_constant(y.cpu()[trial, None], ROUNDING):
            break
        kept = trial
        rest = whole.of_runs(kept)
    suspects = (~kept).nonzero()[:, 0]
    if not len(suspects):
        return kept
    rows = suspects.to(x.device)
    values = (y[rows] - rest.shift) / rest.scale
    is_outlier = _misses(rest.polynomial_estimates[0], x[rows], values, weights[rows]) > _OUTLYING
    if is_outlier.any():
        transformed = best_transform([rest.polynomial_estimates[0]], rest.origin)
        is_outlier &= _misses(transformed, x[rows], values, weights[rows]) > _OUTLYING
    return kept.index_fill(0, suspects[~is_outlier], True)


def _left_out_scores(estimate: MAPEstimate) -> Tensor:
    """``(n,)`` on the host: each run's left-out residual over its standard deviation."""
    state = estimate.likelihood.factorize(estimate.raw_parameters)
    residuals, precisions = estimate.likelihood.leave_one_out(state.conditioned)
    scores = residuals[:, 0].abs() * (precisions / estimate.likelihood.total_variance(state)).sqrt()
    return scores.nan_to_num(0.0).cpu()


def _misses(estimate: MAPEstimate, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """``(k,)`` on the host: the errors at other runs, over their standard deviation or the typical error if larger."""
    likelihood = estimate.likelihood
    normal = best_model(estimate).predict(x).normal
    variances = normal.variance + (normal.run_variance - normal.variance) / weights[:, None]
    means = normal.mean
    if likelihood.warp is not None:
        parameters = likelihood.split(estimate.raw_parameters[None]).warp
        means, variances = likelihood.warp.moments(parameters, means, variances)
    typical = left_out_residuals(likelihood, [likelihood.factorize(estimate.raw_parameters)]).square().mean()
    predicted = means[:, 0]
    low, high = likelihood.y[: len(likelihood.x), 0].quantile(y.new_tensor([_OUTER_SHARE, 1 - _OUTER_SHARE]))
    is_peak = torch.where(y > predicted, predicted > high, predicted < low)
    misses = (y - predicted).abs() / variances[:, 0].maximum(typical).sqrt()
    return torch.where(is_peak, misses / _PEAK_ALLOWANCE, misses).cpu()


def with_outliers(runs: Runs, column: Tensor, is_outlier: Tensor) -> Runs:
    """Return the runs with the ``(n,)`` outliers of a ``(1,)`` column marked, and warn of them."""
    name = runs.outputs.of_column(int(column))
    values = runs.y.detach().cpu()[is_outlier.cpu(), int(column)].tolist()
    listed = listing(list(dict.fromkeys(f"{value:.6g}" for value in values)))
    message = (
        f"The fit of {name} leaves out {len(values)} of {len(is_outlier)} runs, where it is {listed}: all the others "
        "predict something far from that. Check that those runs converged. If they are right, the output has a narrow "
        "peak or a jump there, which its statistics and errors miss: add runs near them."
    )
    warn(message, FitWarning)
    marked = is_outlier[:, None] & (torch.arange(runs.y.shape[1], device=column.device) == column)
    return dataclasses.replace(runs, outliers=marked if runs.outliers is None else marked | runs.outliers)
