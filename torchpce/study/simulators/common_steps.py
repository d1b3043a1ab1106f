"""A series for which the solver chose other steps in each run, on the same steps in all."""

import dataclasses
import re
from collections import Counter

import numpy as np

from torchpce.study.simulators.journal import Run


def on_common_steps(runs: list[Run], name: str, unit: str | None) -> list[Run] | None:
    """Return the runs with a series interpolated at its most usual steps, or ``None`` if all have those.

    Unless most runs have the same steps, only those that every run reaches are kept. Otherwise a run that stops short
    of them stays as it is.
    """
    ending = f" ({unit})" if unit else ""
    pattern = re.compile(rf"{re.escape(name)}_(-?[\d.]+(?:e[+-]\d+)?){re.escape(ending)}")
    matches = [filter(None, map(pattern.fullmatch, run.names or ())) for run in runs]
    steps = [{match[0]: float(match[1]) for match in own} for own in matches]
    counts = Counter(tuple(own.values()) for run, own in zip(runs, steps, strict=True) if own and not run.error)
    if len(counts) < 2:
        return None
    usual, count = counts.most_common(1)[0]
    if 2 * count <= counts.total():
        usual = tuple(step for step in usual if max(map(min, counts)) <= step <= min(map(max, counts)))
    labels = [f"{name}_{step:.10g}{ending}" for step in usual]

    def interpolated(run: Run, own: dict[str, float]) -> Run:
        if run.y is None or run.names is None or not (own and usual):
            return run
        if min(own.values()) > min(usual) or max(own.values()) < max(usual):
            return run
        values = dict(zip(run.names, run.y.tolist(), strict=True))
        rising = sorted(own, key=own.__getitem__)
        series = np.interp(usual, [own[label] for label in rising], [values[label] for label in rising])
        others = [label for label in run.names if label not in own]
        start = run.names.index(next(iter(own)))
        y = np.insert([values[label] for label in others], start, series)
        return dataclasses.replace(run, y=y, names=(*others[:start], *labels, *others[start:]))

    return list(map(interpolated, runs, steps))
