"""A draft from the values that the inputs have in a table. Runs show where one looked, not what is likely."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pandas

from torchpce.core.arrays import FloatArray
from torchpce.core.units import name_and_unit
from torchpce.inputs.infer import infer_correlation, infer_marginal
from torchpce.study.drafts.draft import Draft, InputDraft

_MOST_PAIRS = 30
_ON_CODES = 'only these values occur. Each is as likely. If they are codes without an order, write "categorical".'


def draft_from_runs(X: pandas.DataFrame, units: Mapping[str, str], sentences: list[str]) -> Draft:
    """A guess for each column of the runs ``X``."""
    bare_names = {column: name_and_unit(column)[0] for column in X.columns}
    counts = Counter(name.casefold() for name in bare_names.values())
    drafts = []
    for column, bare in bare_names.items():
        entries, reason = _guess_for(X[column])
        name = bare if counts[bare.casefold()] == 1 else column
        drafts.append(InputDraft(name, entries, f"A guess: {reason}", units.get(column, ""), is_guess=True))

    continuous = np.array(
        [draft.entries["distribution"] not in ("discrete", "constant", "categorical") for draft in drafts]
    )
    matrix = infer_correlation(X.dropna().apply(pandas.to_numeric, errors="coerce").to_numpy(dtype=float), continuous)
    pairs = [(drafts[i].name, drafts[j].name, round(matrix[i, j], 3)) for i, j in np.argwhere(np.triu(matrix, 1))]
    if len(pairs) > _MOST_PAIRS:
        sentences = [*sentences, "Many inputs are dependent in the runs. This file declares them independent."]
        pairs = []
    return Draft(sentences, drafts, pairs, is_correlation_a_guess=True)


def _guess_for(column: pandas.Series) -> tuple[dict[str, object], str]:
    """A distribution's entries, and the reason for it."""
    if not pandas.api.types.is_numeric_dtype(column):
        labels = sorted(set(column))
        return {"distribution": "categorical", "values": labels}, "these labels occur. Each is as likely."
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).any():
        raise ValueError(f"The column {column.name} has no values. Leave it out with --ignore.")
    return _guess(values[np.isfinite(values)])


def _guess(x: FloatArray) -> tuple[dict[str, object], str]:
    marginal = infer_marginal(x, parametric=True)
    levels = np.unique(x)
    if marginal.is_constant:
        return {"distribution": "constant", "value": float(x[0])}, "it has one value in all runs."
    is_count = bool((np.diff(levels) == 1).all() and (levels == levels.round()).all())
    if marginal.is_discrete and (len(levels) == 2 or is_count):
        return {"distribution": "discrete", "values": levels.tolist()}, _ON_CODES

    reach = f"the runs reach from {x.min():.4g} to {x.max():.4g}"
    if marginal.name in ("Normal", "LogNormal", "Gumbel"):
        digits = _decimals(marginal.std)
        moments = {"mean": round(marginal.mean, digits), "std": round(marginal.std, digits)}
        return {"distribution": marginal.name.lower(), **moments}, f"{reach}, and fit this distribution."
    if marginal.name == "LogUniform":
        low = _rounded(x.min(), _decimals(x.min()), math.floor)
        high = _rounded(x.max(), _decimals(min(x.max(), np.ptp(x))), math.ceil)
        return {"distribution": "loguniform", "low": low, "high": high}, f"{reach}, evenly in the logarithm."

    digits = _decimals(np.ptp(x))
    bounds = {"low": _rounded(x.min(), digits, math.floor), "high": _rounded(x.max(), digits, math.ceil)}
    if marginal.is_discrete:
        manner = f"at {len(levels)} levels"
    else:
        manner = "evenly" if marginal.name == "Uniform" else "unevenly, and fit no usual distribution"
    return {"distribution": "uniform", **bounds}, f"{reach}, {manner}."


def _decimals(scale: float) -> int:
    """The decimals that show three digits of a scale."""
    return 2 - math.floor(math.log10(scale))


def _rounded(value: float, decimals: int, towards: Callable[[float], int]) -> float:
    steps = towards(round(value * 10.0**decimals, 6))
    return float(f"{steps}e{-decimals}")
