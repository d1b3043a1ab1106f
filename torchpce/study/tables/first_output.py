"""A guess at where a table's inputs end and its outputs begin. Inputs are drawn freely; outputs follow from them."""

import numpy as np
import scipy.special
import scipy.stats

from torchpce.core.arrays import FloatArray

_MOST_ROWS = 2000
_MOST_PREDICTORS = 150
_ROWS_PER_PREDICTOR = 4
_MOST_LEVELS = 20
# The share of a column's variance that those before it must explain, for it to look like an output.
_FOLLOWS = 0.5


def first_output(columns: FloatArray) -> int:
    """The place of the first output among ``(n, k)`` columns, if the inputs come first. In doubt it is the last."""
    values = columns[np.isfinite(columns).all(axis=1)]
    values = values[:: len(values) // _MOST_ROWS + 1]
    n, count = values.shape
    if n < 10 or count < 3:
        return count - 1
    scores = scipy.special.ndtri(scipy.stats.rankdata(values, axis=0) / (n + 1))
    most = min(_MOST_PREDICTORS, n // _ROWS_PER_PREDICTOR)
    evidence = np.zeros(count)
    for j in range(min(count, 2 * _MOST_PREDICTORS)):
        if not np.ptp(values[:, j]):
            continue
        if j == 0 or _looks_designed(values[:, j]):
            evidence[j] = -1
        else:
            evidence[j] = _explained_share(scores[:, max(j - most, 0) : j], scores[:, j], most) - _FOLLOWS
    from_each_place = np.cumsum(evidence[::-1])  # Backwards, so that a tie goes to the later place.
    return max(count - 1 - int(from_each_place.argmax()), 1)


def _looks_designed(x: FloatArray) -> bool:
    """Whether the values are a few levels, or are spread as evenly as only a design spreads them."""
    if len(np.unique(x)) <= min(_MOST_LEVELS, len(x) / 3):
        return True
    scales = [x, np.log(x)] if x.min() > 0 else [x]
    even = np.linspace(0, 1, len(x))
    gaps = [np.abs((np.sort(each) - each.min()) / np.ptp(each) - even).max() for each in scales if np.ptp(each)]
    return bool(min(gaps) < min(0.06, 1.4 / np.sqrt(len(x))))


def _explained_share(predictors: FloatArray, y: FloatArray, most: int) -> float:
    """The adjusted R² of a regression on the predictors, and on their squares if ``most`` terms allow."""
    terms = [np.ones((len(y), 1)), predictors]
    if 2 * predictors.shape[1] <= most:
        terms.append(predictors**2)
    design = np.hstack(terms)
    residuals = y - design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]
    return max(1 - float(residuals @ residuals) / (len(y) - design.shape[1]) / y.var(ddof=1), 0.0)
