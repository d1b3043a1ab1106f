"""Fitting M-EIGD-LESND to fractional moments. Eight numbers are few, so this is SciPy's work, on the host."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.special
import torch

from torchpce.statistics.fractional_moments import OutputSample, holder_estimate
from torchpce.statistics.meigd_lesnd import MEIGDLESND, Mixture
from torchpce.statistics.output_distributions import SampledLaw

#: From a mixture to its misfits, each in units of what is tolerable.
Misfit = Callable[[Mixture], np.ndarray]

_PAPER_ORDERS = np.array([1.1, 1.2, 1.8, 1.9, 2.1, 2.2, 2.9, 3.0])
# Orders times the deviation of log X. The paper's are so close together that they say little beyond four moments.
_TILTS = np.array([-1.0, -0.7, -0.4, -0.15, 0.15, 0.5, 1.0, 1.5])
# Free parameters, for log X of mean 0 and deviation 1: logit w; the first part's log b/a, centre and log width; the
# second part's centre, log width, θ and τ.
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


def fit_mixture(sample: OutputSample, holder: bool = False) -> MEIGDLESND:
    """Of the fits from several starts and shifts, the one whose distribution function is closest to the sample's."""
    reference, best, least = SampledLaw(sample.y), None, math.inf
    for shift, scale in _placements(sample):
        logs = ((sample.y - shift) / scale).log()
        centre, width = float(logs.mean()), float(logs.std())
        scale = scale * math.exp(centre)
        misfit = _holder_misfit(sample, shift, scale, width) if holder else _sampled_misfit(logs - centre, width)
        for start in _STARTS:
            law = MEIGDLESND(*_solve(misfit, start, width), shift=shift, scale=scale, device=sample.y.device)
            distance = reference.distance(law)
            best, least = (law, distance) if best is None or distance < least else (best, least)
            if least < _GOOD_ENOUGH:
                return best
    assert best is not None
    return best


def _placements(sample: OutputSample) -> Iterator[tuple[float, float]]:
    """Shifts and signs that make the output positive, with its longer tail to the right."""
    low, high, std = float(sample.y.min()), float(sample.y.max()), float(sample.y.std())
    if 0 < low < 100 * std or -100 * std < high < 0:
        yield 0.0, math.copysign(std, low)
    for margin in (0.3, 4):
        yield (low - margin * std, std) if sample.shape[0] >= 0 else (high + margin * std, -std)


def _sampled_misfit(logs: torch.Tensor, width: float) -> Misfit:
    orders = _TILTS / width
    targets = (logs[:, None] * torch.from_numpy(orders).to(logs)).logsumexp(dim=0).cpu().numpy() - math.log(len(logs))
    return lambda mixture: (mixture.log_moments(orders) - targets) / (1e-4 * np.abs(_TILTS) * (1 + 4 * _TILTS**2))


def _holder_misfit(sample: OutputSample, shift: float, scale: float, width: float) -> Misfit:
    """Algorithm 1 of the paper. Hölder's estimates are the moments of no law, and a tight match to them collapses.

    So each counts only as far as its known error allows, and the four integer moments behind them are matched too.
    """
    mean, std = float((sample.mean - shift) / scale), float(sample.std / scale)
    estimates = holder_estimate(sample.integer_moments(mean, std).cpu(), torch.from_numpy(_PAPER_ORDERS)).log().numpy()
    allowed = width**2 * (_PAPER_ORDERS * np.abs(_PAPER_ORDERS - _PAPER_ORDERS.round()) + 0.01)
    orders, (skewness, kurtosis) = np.concatenate([_PAPER_ORDERS, [1, 2, 3, 4]]), sample.shape.tolist()

    def misfit(mixture: Mixture) -> np.ndarray:
        logs = mixture.log_moments(orders)
        raw = np.concatenate([[1], np.exp(logs[8:] - math.log(mean) * orders[8:])])
        scores = [
            sum(math.comb(s, k) * (-1) ** (s - k) * raw[k] for k in range(s + 1)) * (mean / std) ** s
            for s in range(1, 5)
        ]
        anchors = (np.array(scores) - [0, 1, skewness, kurtosis]) / [
            1,
            2,
            kurtosis,
            kurtosis**2,
        ]
        return np.concatenate([(logs[:8] - estimates) / allowed, 1e3 * np.arcsinh(anchors)])

    return misfit


def _solve(misfit: Misfit, start: np.ndarray, width: float) -> Mixture:
    def unpack(free: np.ndarray) -> Mixture:
        ratio = math.exp(free[1])
        spread = math.log1p(1 / ratio)
        eta = math.sqrt(spread) / (width * math.exp(free[3]))
        a = math.exp(eta * width * free[2] + spread / 2)
        return Mixture(
            scipy.special.expit(free[0]), eta, a, a * ratio, width * free[4], width * math.exp(free[5]), *free[6:]
        )

    def residuals(free: np.ndarray) -> np.ndarray:
        # Many mixtures share these moments. A slight pull to the start rules out the spiky ones.
        with np.errstate(all="ignore"):
            return np.concatenate([np.nan_to_num(misfit(unpack(free)), nan=1e8).clip(-1e8, 1e8), 0.3 * (free - start)])

    return unpack(
        scipy.optimize.least_squares(residuals, start, bounds=_BOUNDS, max_nfev=120, ftol=1e-4, diff_step=1e-6).x
    )
