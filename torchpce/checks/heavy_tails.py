"""Moments that do not exist, and a variance that comes from where no run lies.

If an input exceeds ``x`` with a probability of ``x^-α``, and the output grows as ``x^γ``, then only the output's
moments of an order below ``α / γ`` exist. The distribution gives α, and the fit gives γ among the outermost runs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special
import torch

from torchpce.checks.design import add_runs
from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import listing
from torchpce.core.wording import remedy
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.inputs import Marginal
from torchpce.inputs.frozen import far_tails, quantile_at_score

# Equal steps of log probability, which a power's tail covers in equal steps of log x.
_TAIL_PROBABILITIES = np.array([1e-5, 1e-8, 1e-11])
_EQUAL_STEPS = 0.05
# No power of an input that is likely in a simulator would make a lighter tail matter.
_LIGHTEST = 12
_GROWTHS = np.arange(-100, 401) / 100 + 1e-9
# A growth this near a whole number is that number.
_WHOLE = 0.2
# An input's effect counts if it is this many typical errors, and this share of the outputs' quartile range.
_LEAST_EFFECT_IN_ERRORS = 5
_LEAST_EFFECT = 0.01
# The model's variance is suspect at this many times the runs', if a normal sample would seldom fall so short.
_MOST_VARIANCE_RATIO = 3.0
_CHANCE = 1e-3


class MomentLimits(NamedTuple):
    """``(m,)`` the order from which each output's moments do not exist, and the place of the input that causes it."""

    orders: FloatArray
    causes: np.ndarray


@torch.no_grad()
def moment_limits(fit: Fit) -> MomentLimits:
    """Return which moments a fit's outputs have. This predicts nothing unless an input has a power's tail."""
    runs = fit.runs
    orders = np.full(runs.y.shape[1], math.inf)
    causes = np.zeros(len(orders), dtype=int)
    for i, marginal in enumerate(runs.inputs.marginals):
        for side in (-1, 1):
            index = _tail_index(marginal, side)
            if index > _LIGHTEST:
                continue
            growths = _growths(fit, i, side)
            limits = np.where(growths > 0, index / growths.clip(1e-9), math.inf)
            causes = np.where(limits < orders, i, causes)
            orders = np.minimum(orders, limits)
    if runs.outputs.complex:
        worse = 2 * np.arange(len(orders) // 2) + orders.reshape(-1, 2).argmin(axis=1)
        orders, causes = orders[worse], causes[worse]
    return MomentLimits(orders.round(2), causes)


def _tail_index(marginal: Marginal, side: int) -> float:
    """α of the lower or the upper tail, or infinity if it falls faster than any power."""
    if math.isfinite(marginal.support[side > 0]) or marginal.germ().route != "normal":
        return math.inf
    with far_tails():
        quantiles = quantile_at_score(marginal.law, -side * scipy.special.ndtri(_TAIL_PROBABILITIES))
        near, far = np.diff(np.log(np.abs(quantiles - marginal.icdf(0.5))))
    if not abs(near - far) < _EQUAL_STEPS * far:
        return math.inf
    return math.log(_TAIL_PROBABILITIES[1] / _TAIL_PROBABILITIES[2]) / float(far)


def _growths(fit: Fit, i: int, side: int) -> FloatArray:
    """``(m,)`` γ, from the outermost run and from the same point with one input nearer its median."""
    runs = fit.runs
    median = float(runs.inputs.marginals[i].icdf(0.5))
    distances = side * (to_numpy(runs.x)[:, i] - median)
    outward = np.unique(distances[distances > 0])
    if len(outward) < 3:
        return np.ones(runs.y.shape[1])
    probed = outward[[len(outward) // 3, min(len(outward) - 2, int(0.85 * len(outward))), -1]]
    points = runs.x[int(distances.argmax())].repeat(3, 1)
    points[:, i] = points.new_tensor(median + side * probed)
    inner, outer = np.diff(to_numpy(fit.mean(points)), axis=0)

    powers = (probed / probed[-1])[:, None] ** _GROWTHS
    inner_steps, outer_steps = np.diff(powers, axis=0)
    with np.errstate(all="ignore"):
        growths = np.interp(np.abs(outer / inner), outer_steps / inner_steps, _GROWTHS)
    growths = np.where(np.abs(growths - growths.round()) < _WHOLE, growths.round(), growths)
    errors = np.median(np.abs(to_numpy(fit.loo_residuals())), axis=0)
    quartile_ranges = np.ptp(np.quantile(to_numpy(runs.y), [0.25, 0.75], axis=0), axis=0)
    has_effect = np.abs(outer) > np.maximum(_LEAST_EFFECT_IN_ERRORS * errors, _LEAST_EFFECT * quartile_ranges)
    return np.where(has_effect, growths, 0.0)


def missing_moment_findings(runs: Runs, limits: MomentLimits) -> Iterator[Finding]:
    """One finding for the outputs that have no variance."""
    affected = np.flatnonzero(limits.orders <= 2)
    if not len(affected):
        return
    outputs = [runs.outputs.names[j] for j in affected]
    inputs = [runs.inputs.names[i] for i in np.unique(limits.causes[affected])]
    mean = "the mean does not exist" if limits.orders.min() <= 1 else "the mean is only a rough value"
    bound = remedy(python="Use those, or bound that input", command="In the --inputs file, bound that input")
    message = (
        f"The tail of {listing(inputs)} is so heavy, and {listing(outputs, 3)} grows so fast with it, that the "
        f"variance is infinite. There is no standard deviation and there are no indices, and {mean}. Quantiles and "
        f"probabilities still hold. {bound} at its physical limit."
    )
    yield Finding("infinite_variance", message, inputs, outputs=outputs)


def unseen_variance_findings(runs: Runs, stds: FloatArray) -> Iterator[Finding]:
    """One finding for the outputs whose ``(m,)`` standard deviation is far above that of their runs."""
    y = to_numpy(runs.y)
    if runs.outliers is not None:
        y = np.where(to_numpy(runs.outliers), np.nan, y)
    scales = np.repeat(np.where((stds > 0) & np.isfinite(stds), stds, np.nan), 1 + runs.outputs.complex)
    scores = (y - np.nanmean(y, axis=0)) / scales
    shares = runs.outputs.add(torch.from_numpy(np.nansum(scores**2, axis=0) / (len(y) - 1))).numpy()
    by_chance = scipy.special.chdtri(len(y) - 1, 1 - _CHANCE) / (len(y) - 1)
    affected = np.flatnonzero((shares > 0) & (shares < min(1 / _MOST_VARIANCE_RATIO, by_chance)))
    if not len(affected):
        return
    outputs = [runs.outputs.names[j] for j in affected]
    message = (
        f"The runs show only {max(shares[affected].min(), 0.01):.0%} or so of the variance that the fit gives "
        f"{listing(outputs, 3)}. The rest comes from where no run lies, so the standard deviation, the far tail and "
        f"the indices are extrapolated. To reach that part, {add_runs()}."
    )
    yield Finding("beyond_the_runs", message, outputs=outputs)
