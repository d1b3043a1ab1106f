"""Checks that runs, and points to predict at, agree with the inputs' laws."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpce.core.arrays import first_true
from torchpce.core.errors import ExtrapolationWarning, InputWarning, listing, warn
from torchpce.inputs.marginal import Marginal

# How far past a bound a value may lie, as a share of the law's width: tables round their numbers.
_ROUNDING = 5e-4


def check_finite(X: Tensor, names: Sequence[str], start: int = 0) -> None:
    """Refuse NaN and infinity. ``X`` is a table's rows from ``start``."""
    if not X.sum().isfinite() and (bad := ~X.isfinite()).any():
        row = first_true(bad.any(dim=1))
        raise ValueError(
            f"X has NaN or infinity in {int(bad.any(dim=1).sum())} of {len(X)} rows; the first is row {start + row}, "
            f"input {names[first_true(bad[row])]}. Every input needs a value in every row."
        )


def check_runs(X: Tensor, names: Sequence[str], marginals: Sequence[Marginal]) -> None:
    """Refuse ``(n, d)`` runs that the laws can't have produced, and warn of a design that misses them."""
    remote, narrow = [], []
    for name, marginal, x, low, high in _columns(X, names, marginals):
        unlikely = _outside(marginal, x, low, high, 6)
        if unlikely is not None:
            # Designs may place a few runs far out in a tail, but not most of them.
            bad = unlikely if unlikely.double().mean() > 0.5 else _outside(marginal, x, low, high, 12)
            if bad is not None:
                raise ValueError(
                    f"{_describe(name, marginal, x, bad, 'runs')} Check the units, or widen the distribution."
                )
            remote.append(_describe(name, marginal, x, unlikely, "runs"))
        if len(x) >= 10 and high - low < 0.5 * (marginal.landmarks[1] - marginal.landmarks[-1]):
            narrow.append(f"{name} (from {low:.6g} to {high:.6g} under {marginal})")
    if remote:
        warn(f"{remote[0]} Runs so far out in a tail can spoil the fit.", InputWarning)
    if narrow:
        warn(
            f"The runs cover only a small part of the distribution of {listing(narrow, 3)}. The statistics "
            "rest on extrapolation. Check the units and the distribution, or add runs.",
            InputWarning,
        )


def check_points(X: Tensor, names: Sequence[str], marginals: Sequence[Marginal], start: int = 0) -> None:
    """Warn once if ``(n, d)`` points lie outside the laws, and refuse those that have no germ."""
    message = None
    for name, marginal, x, low, high in _columns(X, names, marginals, start):
        germ = marginal.germ()
        if germ.route == "log" and low <= germ.origin:
            text = _describe(name, marginal, x, x <= germ.origin, "points", start)
            raise ValueError(f"{text} The surrogate is defined only above {germ.origin:g}.")
        if message is None and (outside := _outside(marginal, x, low, high, 6)) is not None:
            message = _describe(name, marginal, x, outside, "points", start)
    if message:
        warn(f"{message} Predictions there are extrapolations.", ExtrapolationWarning)


def nearest_value(marginal: Marginal, x: Tensor) -> Tensor:
    """The values of a discrete law that are closest to ``x``."""
    values = torch.from_numpy(marginal.law.values).to(x)
    return values[torch.searchsorted((values[1:] + values[:-1]) / 2, x.detach().contiguous())]


def _columns(
    X: Tensor, names: Sequence[str], marginals: Sequence[Marginal], start: int = 0
) -> list[tuple[str, Marginal, Tensor, float, float]]:
    if not len(X):
        return []
    X = X.detach()
    # A reduction over short rows is not vectorised, so 64 rows at a time count as one.
    folded = X[: len(X) // 64 * 64].reshape(-1, 64 * X.shape[1])
    extremes = [each.view(64, -1) for each in (folded.amin(0), folded.amax(0))] if len(folded) else []
    rest = torch.cat([X[len(folded) * 64 :], *extremes])
    ends = torch.stack([rest.amin(dim=0), rest.amax(dim=0)])
    if not ends.isfinite().all():
        check_finite(X, names, start)
    return list(zip(names, marginals, (X[:, i] for i in range(len(names))), *ends.tolist(), strict=True))


def _outside(marginal: Marginal, x: Tensor, low: float, high: float, score: int) -> Tensor | None:
    """Which values are off the support, or past a normal ``score`` in an open tail; ``None`` if none is."""
    first, last = marginal.support
    if marginal.is_discrete:
        gaps = marginal.law.values[1:] - marginal.law.values[:-1]
        nearest = nearest_value(marginal, x)
        slack = 1e-6 * nearest.abs() + _ROUNDING * (gaps.min() if len(gaps) else abs(first) or 1e-9)
        outside = (x - nearest).abs() > slack
        return outside if outside.any() else None
    marks, germ = marginal.landmarks, marginal.germ()
    margin = _ROUNDING * (last - first if last - first < math.inf else marks[1] - marks[-1])
    if first == -math.inf or (germ.route == "log" and first == germ.origin):
        first = marks[-score]
    else:  # A log-uniform law's lower bound can be far smaller than its width.
        first -= _ROUNDING * (first - germ.origin) if germ.route == "log" else margin
    last = last + margin if last < math.inf else marks[score]
    return (x < first) | (x > last) if low < first or high > last else None


def _describe(name: str, marginal: Marginal, x: Tensor, bad: Tensor, noun: str, start: int = 0) -> str:
    row = first_true(bad)
    return (
        f"{name}: {int(bad.sum())} of {len(x)} {noun} lie outside {marginal}; "
        f"the first is {float(x[row]):.6g}, in row {start + row}."
    )
