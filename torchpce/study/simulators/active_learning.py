"""``learn``: run, fit and propose in turn, until the budget is spent or the intervals are narrow enough."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from sklearn.base import clone

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import FitWarning, RunWarning, check_count, check_number, warn
from torchpce.core.estimate import Estimate
from torchpce.estimators import PCEGPR
from torchpce.estimators.surrogate import Surrogate
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.study.simulators.evaluate import evaluate
from torchpce.study.simulators.journal import read_journal


@dataclass(frozen=True, repr=False)
class Learned:
    """The last ``model``, all runs ``X`` and ``y``, and a row of ``history`` for each fit.

    If a fit failed, ``model`` is the one before, or ``None``. ``converged`` says whether the width was reached.
    """

    model: Any
    X: np.ndarray
    y: Any
    history: pandas.DataFrame
    converged: bool

    def __repr__(self) -> str:
        return self.history.to_string(index=False)


def learn(
    simulator: Callable[[Any], Any],
    model: Surrogate | Inputs | Any,
    budget: int,
    *,
    initial: int | None = None,
    batch: int | None = None,
    width: float | None = None,
    statistic: Callable[[Any], Estimate] | None = None,
    threshold: float | None = None,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    vectorized: bool = False,
    random_state: int = 0,
) -> Learned:
    """Start from a Latin hypercube, and add proposed runs in batches. Failed runs count, and are avoided.

    Args:
        simulator, executor, vectorized: As for ``evaluate``. The simulator gets NumPy rows.
        model: An estimator with its inputs, which is copied; or inputs, for ``PCEGPR``.
        budget: The most runs.
        initial, batch: The runs at first and at each step; by default 40% and 10% of the budget.
        width: Stop once every 95% interval of the statistic is at most this wide.
        statistic: From a fitted model to an ``Estimate``; by default the total indices, or the exceedance.
        threshold: Aim the runs at the probability that the output exceeds this.
        journal: A folder, with a journal for each batch. The same call resumes the study, or extends it.
        random_state: Seeds the points.
    """
    blank = clone(model) if isinstance(model, Surrogate) else PCEGPR(as_inputs(model))
    if blank.inputs is None:
        raise ValueError("learn needs the inputs' distributions: give the estimator its inputs.")
    inputs, budget = as_inputs(blank.inputs), check_count("budget", budget, 3)
    initial = max(3, round(0.4 * budget)) if initial is None else min(check_count("initial", initial, 3), budget)
    batch = max(1, round(0.1 * budget)) if batch is None else check_count("batch", batch)
    width = None if width is None else check_number("width", width, above=0)
    threshold = None if threshold is None else check_number("threshold", threshold)
    statistic = statistic or (lambda m: m.sobol().total if threshold is None else m.exceedance(threshold))
    if journal is not None:
        Path(journal).mkdir(parents=True, exist_ok=True)
    blank.set_params(drop_failed=True)
    X, results, history, fitted, converged = np.zeros((0, len(inputs))), list[Any](), list[dict](), None, False
    failed = np.zeros(0, dtype=bool)
    while len(X) < budget and not converged:
        path = None if journal is None else Path(journal) / f"batch-{len(results):03}.jsonl"
        if fitted is None:
            points = inputs.sample(initial, random_state=random_state).numpy()
            if path is not None and path.exists():  # The same seed and inputs, or the journal is refused.
                points = inputs.sample(len(read_journal(path).X), random_state=random_state).numpy()
        elif path is not None and path.exists():
            points = read_journal(path).X
        else:
            options = {"threshold": threshold, "pending": X[failed], "random_state": random_state + len(X)}
            points = fitted.propose(min(batch, budget - len(X)), **options)
        results.append(evaluate(simulator, points, executor, path, vectorized=vectorized))
        X, y = np.vstack([X, points]), _stacked(results)
        failed = ~np.isfinite(np.asarray(y).reshape(len(X), -1)).all(axis=1)
        try:
            with warnings.catch_warnings(action="ignore" if len(X) < budget else "default", category=FitWarning):
                fitted = clone(blank).fit(X[~failed], y[~failed])
                estimate = None if width is None else statistic(fitted)
            if estimate is not None and estimate.low is None:
                raise ValueError("The statistic has no interval.")
        except (TypeError, ValueError) as error:
            warn(f"The study stops after {len(X)} runs, which the result holds. The fit failed: {error}", RunWarning)
            break
        history.append({"runs": len(X), "failed": int(failed.sum()), "loo_error": float(np.max(fitted.loo_error_))})
        if estimate is not None and width is not None:
            history[-1]["width"] = float(np.nan_to_num(np.abs(to_numpy(estimate.high - estimate.low))).max())
            # A fit that explains nothing can be sure of it.
            converged = (
                history[-1]["width"] <= width and history[-1]["loo_error"] < 0.5 and not np.isnan(estimate).all()
            )
    return Learned(fitted, X, y, pandas.DataFrame(history), converged)


def _stacked(results: list[Any]) -> Any:
    """A batch in which every run failed does not know the outputs' shape."""
    like = max(results, key=lambda each: each.ndim)
    rows = [np.full((len(each), *like.shape[1:]), np.nan) if each.ndim < like.ndim else each for each in results]
    if not isinstance(like, pandas.DataFrame):
        return np.concatenate(rows)
    return pandas.concat([pandas.DataFrame(each, columns=like.columns) for each in rows], ignore_index=True)
