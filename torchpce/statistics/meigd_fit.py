"""Fitting M-EIGD-LESND to fractional moments. Eight numbers are few, so this is SciPy's work, on the host."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.special
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import FloatArray, as_tensor, as_vector, to_numpy
from torchpce.statistics.fractional_moments import OutputSample, holder_estimate, is_within_holder
from torchpce.statistics.meigd_lesnd import MEIGDLESND, Mixture
from torchpce.statistics.output_distributions import SampledDistribution

#: From a mixture to its misfits, each in units of what is tolerable.
Misfit = Callable[[Mixture], FloatArray]

_PAPER_ORDERS = np.array([1.1, 1.2, 1.8, 1.9, 2.1, 2.2, 2.9, 3.0])
_INTEGER_ORDERS = np.array([1.0, 2.0, 3.0, 4.0])
# Orders times the standard deviation of log X. The paper's are so close together that they say little beyond four
# moments.
_TILTS = np.array([-1.0, -0.7, -0.4, -0.15, 0.15, 0.5, 1.0, 1.5])
# Rows of the free parameters that ``_mixture`` names.
_STARTS = np.array(
    [
        [0, 3, 0, 0, 0, 0, 0.3, 0],
        [-1, 3, 0, 0, 0.8, 0.3, -1.5, 0],
        [-1, 3, 0, 0, -0.8, 0.3, 1.5, 0],
        [0, 2, -0.6, -0.3, 0.6, -0.3, 0.3, 0],
        [0, 2, 0.6, -0.3, -0.6, -0.3, -0.3, 0],
    ]
)
_BOUNDS = ([-7, -2, -5, -2, -5, -2, -8, -3], [7, 7, 5, 1.5, 5, 1.5, 8, 3])
_GOOD_ENOUGH = 5e-4
_FEWEST_VALUES = 8
_FEWEST_ORDERS = 2


@torch.no_grad()
def fit_meigd_lesnd(sample: ArrayLike, orders: ArrayLike | None = None) -> MEIGDLESND:
    """The M-EIGD-LESND distribution that matches the fractional moments of ``(n,)`` values, such as a simulator's runs.

    ``orders`` is as for ``distribution``.
    """
    y = as_tensor(sample, "sample")
    if y.ndim != 1 or len(y) < _FEWEST_VALUES or not y.isfinite().all():
        raise ValueError(
            f"sample must be a vector of at least {_FEWEST_VALUES} finite values; got shape {tuple(y.shape)}."
        )
    if y.min() == y.max():
        raise ValueError("The sample is constant, so no density fits it.")
    return fit_mixture(OutputSample(y, y.mean(), y.std()), orders=checked_orders(orders, holder=False))


def checked_orders(orders: ArrayLike | None, holder: bool) -> FloatArray | None:
    """A user's orders of the moments to match."""
    if orders is None:
        return None
    values = as_vector(orders, "orders", torch.device("cpu")).detach().reshape(-1).unique()
    if len(values) < _FEWEST_ORDERS or not values.all():
        raise ValueError(f"orders needs at least {_FEWEST_ORDERS} different numbers, and not 0; got {values.tolist()}.")
    if holder and not is_within_holder(values).all():
        raise ValueError(f"Hölder's estimate holds only for orders from 1 to 4; got {values.tolist()}.")
    return to_numpy(values)


def fit_mixture(sample: OutputSample, holder: bool = False, orders: FloatArray | None = None) -> MEIGDLESND:
    """Of the fits from several starts and shifts, the one whose distribution function is closest to the sample's."""
    reference = SampledDistribution(sample.y)
    best = None
    least_distance = math.inf
    for candidate in _candidates(sample, holder, orders):
        distance = reference.distance(candidate)
        if best is None or distance < least_distance:
            best = candidate
            least_distance = distance
        if least_distance < _GOOD_ENOUGH:
            break
    assert best is not None
    return best


def _candidates(sample: OutputSample, holder: bool, orders: FloatArray | None) -> Iterator[MEIGDLESND]:
    """A fit for each shift and start, made only when it is asked for."""
    for shift, rough_scale in _shifts_and_scales(sample):
        log_x = ((sample.y - shift) / rough_scale).log()
        centre = float(log_x.mean())
        width = float(log_x.std())
        scale = rough_scale * math.exp(centre)
        if holder:
            misfit = _holder_misfit(sample, shift, scale, width, _PAPER_ORDERS if orders is None else orders)
        else:
            misfit = _sampled_misfit(log_x - centre, width, _TILTS / width if orders is None else orders)
        for start in _STARTS:
            mixture = _least_squares_mixture(misfit, start, width)
            yield MEIGDLESND(*mixture, shift=shift, scale=scale, device=sample.y.device)


def _shifts_and_scales(sample: OutputSample) -> Iterator[tuple[float, float]]:
    """Shifts and signed scales that make the output positive, with its longer tail to the right."""
    low = float(sample.y.min())
    high = float(sample.y.max())
    std = float(sample.y.std())
    if 0 < low < 100 * std or -100 * std < high < 0:
        yield 0.0, math.copysign(std, low)
    for margin in (0.3, 4):
        if sample.skewness >= 0:
            yield low - margin * std, std
        else:
            yield high + margin * std, -std


def _sampled_misfit(log_x: Tensor, width: float, orders: FloatArray) -> Misfit:
    """Against the moments of ``(n,)`` samples of log X, whose mean is 0 and whose standard deviation is ``width``."""
    tilts = orders * width
    log_powers = log_x[:, None] * torch.from_numpy(orders).to(log_x)
    targets = log_powers.logsumexp(dim=0).cpu().numpy() - math.log(len(log_x))
    tolerances = 1e-4 * np.abs(tilts) * (1 + 4 * tilts**2)
    return lambda mixture: (mixture.log_moments(orders) - targets) / tolerances


def _holder_misfit(sample: OutputSample, shift: float, scale: float, width: float, fractional: FloatArray) -> Misfit:
    """Algorithm 1 of the paper. No distribution has Hölder's estimates for moments, and a tight match collapses.

    So each counts only as far as its known error allows, and the four integer moments behind them are matched too.
    """
    mean = float((sample.mean - shift) / scale)
    std = float(sample.std / scale)
    integer_moments = sample.integer_moments(mean, std).cpu()
    targets = holder_estimate(integer_moments, torch.from_numpy(fractional)).log().numpy()
    from_integer = np.abs(fractional - fractional.round())
    tolerances = width**2 * (fractional * from_integer + 0.01)

    skewness, kurtosis = sample.shape.tolist()
    standardized_targets = np.array([0, 1, skewness, kurtosis])
    standardized_scales = np.array([1, 2, kurtosis, kurtosis**2])
    orders = np.concatenate([fractional, _INTEGER_ORDERS])

    def misfit(mixture: Mixture) -> FloatArray:
        log_moments = mixture.log_moments(orders)
        fractional_misfit = (log_moments[: len(fractional)] - targets) / tolerances
        standardized = _standardized_moments(log_moments[len(fractional) :], mean, std)
        integer_misfit = (standardized - standardized_targets) / standardized_scales
        return np.concatenate([fractional_misfit, 1e3 * np.arcsinh(integer_misfit)])

    return misfit


def _standardized_moments(log_moments: FloatArray, mean: float, std: float) -> FloatArray:
    """``E ((X - mean) / std)^s`` from ``log E X^s``, for ``s`` from 1 to 4."""
    relative = np.concatenate([[1], np.exp(log_moments - math.log(mean) * _INTEGER_ORDERS)])  # E (X / mean)^s
    moments = []
    for order in range(1, 5):
        central = sum(math.comb(order, k) * (-1) ** (order - k) * relative[k] for k in range(order + 1))
        moments.append(central * (mean / std) ** order)
    return np.array(moments)


def _mixture(free: FloatArray, width: float) -> Mixture:
    """The mixture for eight free parameters. Centres and widths are in units of ``width``, the spread of log X."""
    logit_w, log_ratio, first_centre, first_log_width, second_centre, second_log_width, theta, tau = free
    ratio = math.exp(log_ratio)  # b / a
    log_variance = math.log1p(1 / ratio)  # About the variance of log X^eta in the first part.
    eta = math.sqrt(log_variance) / (width * math.exp(first_log_width))
    a = math.exp(eta * width * first_centre + log_variance / 2)
    return Mixture(
        w=scipy.special.expit(logit_w),
        eta=eta,
        a=a,
        b=a * ratio,
        c=width * second_centre,
        d=width * math.exp(second_log_width),
        theta=theta,
        tau=tau,
    )


def _least_squares_mixture(misfit: Misfit, start: FloatArray, width: float) -> Mixture:
    def residuals(free: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            misfits = np.nan_to_num(misfit(_mixture(free, width)), nan=1e8).clip(-1e8, 1e8)
        # Many mixtures share these moments. A slight pull to the start rules out the spiky ones.
        return np.concatenate([misfits, 0.3 * (free - start)])

    solution = scipy.optimize.least_squares(residuals, start, bounds=_BOUNDS, max_nfev=120, ftol=1e-4, diff_step=1e-6)
    return _mixture(solution.x, width)
