"""Outputs that are not results: codes for a crash, and runs that did not converge."""

from collections.abc import Iterator

import numpy as np

from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import listing
from torchpce.core.wording import remedy, rows_in_words
from torchpce.fitting.runs import Runs

# On the scale of asinh, values are far from the rest beyond a gap of this size, and of the rest's own reach.
_FAR = 3.0
# One value of several runs stands apart beyond a gap of this share of the others' range.
_APART = 0.5
# Otherwise its runs are missed by this many typical errors if they are one or two, or more, and by this share of the
# others' standard deviation.
_MISS_OF_FEW = 6.0
_MISS_OF_MANY = 2.5
_LEAST_MISS = 0.25
_FEWEST_VALUES = 6
# Whole numbers stand out among outputs of which at most this share are whole.
_FEW_WHOLE = 0.1
_MOST_SUSPECTS = 4


def suspect_values(runs: Runs, residuals: FloatArray | None) -> np.ndarray:
    """``(n, m)`` which values are no results. Left-out ``residuals``, if there are any, find those among the rest."""
    y = to_numpy(runs.y)
    suspect = np.zeros(y.shape, dtype=bool) if runs.outliers is None else to_numpy(runs.outliers).copy()
    for column in np.flatnonzero(~to_numpy(runs.constant)):
        values = y[:, column]
        suspect[:, column] |= _far_values(values)
        if residuals is not None:
            suspect[:, column] |= _unexplained_codes(values, residuals[:, column], ~suspect[:, column])
        suspect[:, column] = np.isin(values, values[suspect[:, column]])
    return suspect


def crash_findings(runs: Runs, suspect: np.ndarray) -> Iterator[Finding]:
    """One finding for the ``(n, m)`` values that are marked."""
    if not suspect.any():
        return
    columns = np.flatnonzero(suspect.any(axis=0))
    outputs = list(dict.fromkeys(runs.outputs.of_column(int(column)) for column in columns))
    rows = runs.given_rows(suspect.sum(axis=1) > 0)
    values, counts = np.unique(to_numpy(runs.y)[suspect], return_counts=True)
    codes = [repr(value).removesuffix(".0") for value in values[np.argsort(-counts)].tolist()]
    is_code = counts.max() > 1 or bool((values == values.round()).any())
    is_left_out = runs.outliers is not None and bool(to_numpy(runs.outliers)[suspect].all())

    effect = "Such runs are in the fit, and distort every statistic."
    if is_left_out:
        effect = "The fit leaves such runs out, so if they are right, the statistics miss a peak or a jump."
    # After a space, argparse would take a negative number with an exponent for a flag.
    flags = " ".join(f"--missing{'=' if 'e' in code else ' '}{code}" for code in codes[:_MOST_SUSPECTS])
    drop = remedy(
        python="set those outputs to NaN, and fit with drop_failed=True",
        command=f"leave them out with {flags}" if is_code else "empty those cells, and use --drop-failed",
    )
    message = (
        f"In {rows_in_words(rows)}, {listing(outputs, 3)} is {listing(f'{value:.6g}' for value in values)}, far from "
        f"what the other runs predict. That looks like {'a code for a crash' if is_code else 'a run that failed'}. "
        f"{effect} If those runs failed, {drop}. If they are right, add runs near them."
    )
    yield Finding("crash_code" if is_code else "wild_runs", message, rows=rows, outputs=outputs)


def _far_values(y: FloatArray) -> np.ndarray:
    """``(n,)`` which values lie beyond a gap that no long tail explains."""
    values = np.unique(y)
    if len(values) < _FEWEST_VALUES:
        return np.zeros(len(y), dtype=bool)
    centre = np.median(values)
    spread = np.median(np.abs(values - centre))
    is_far = np.zeros(len(y), dtype=bool)
    for side in (-1, 1):
        offsets = np.sort(side * (values - centre))
        offsets = offsets[offsets > 0]
        scores = np.arcsinh(offsets / spread)
        is_gap = np.diff(scores) > np.maximum(_FAR, scores[:-1])
        if is_gap.any():
            is_far |= side * (y - centre) > offsets[is_gap.argmax()]
    return is_far


def _unexplained_codes(y: FloatArray, residuals: FloatArray, is_open: np.ndarray) -> np.ndarray:
    """``(n,)`` which runs have a value that looks chosen, and stands apart or is missed by the fit."""
    is_code = np.zeros(len(y), dtype=bool)
    for value in _chosen_values(y[is_open]):
        has_value = y == value
        is_other = is_open & ~has_value
        others = y[is_other]
        gap = max(others.min() - value, value - others.max())
        misses = residuals[has_value]
        if gap > 0:  # At a floor, a prediction beyond it is no miss.
            misses = (misses * np.sign(value - others[0])).clip(0)
        factor = _MISS_OF_MANY if has_value.sum() > 2 else _MISS_OF_FEW
        spread = np.ptp(others)
        least = max(factor * np.median(np.abs(residuals[is_other])), _LEAST_MISS * spread * (others / spread).std())
        if np.median(np.abs(misses)) > least or (has_value.sum() > 1 and gap > _APART * spread):
            is_code |= has_value
    return is_code


def _chosen_values(y: FloatArray) -> list[float]:
    """Values that several runs share where the others all differ, and whole numbers where the others are not."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return []
    is_whole = values == values.round()
    is_chosen = is_whole if is_whole.mean() <= max(_FEW_WHOLE, 1 / len(values)) else np.zeros_like(is_whole)
    if 2 * len(values) < len(y):  # The output is rounded, so a whole number within its range is like any other.
        is_chosen[1:-1] = False
    is_chosen |= counts >= max(2, 2 * np.sort(counts)[-3])
    commonest = np.argsort(-counts, kind="stable")
    return values[commonest[is_chosen[commonest]][:_MOST_SUSPECTS]].tolist()
