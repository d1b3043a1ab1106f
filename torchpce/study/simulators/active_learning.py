"""``learn``: run, fit and propose in turn, until the budget is spent or the intervals are narrow enough."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from sklearn.base import clone

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import FitWarning, RunWarning, check_count, check_number, held_warnings, warn
from torchpce.core.estimate import Estimate
from torchpce.core.random import make_rng
from torchpce.estimators import PCEGPR
from torchpce.estimators.surrogate import Surrogate
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.inputs.sampling import unit_sample
from torchpce.study.simulators.evaluate import evaluate
from torchpce.study.simulators.external import as_run, frozen
from torchpce.study.simulators.journal import batch_path, has_design, read_journal

_FEWEST_RUNS = 3
_LARGEST_TRUSTED_ERROR = 0.5


@dataclass(frozen=True, repr=False)
class Learned:
    """The last ``model``, all runs ``X`` and ``y``, and a row of ``history`` for each fit.

    If a fit failed, ``model`` is the one before, or ``None``. ``converged`` says whether the width was reached.
    """

    model: Surrogate | None
    X: FloatArray
    y: FloatArray | pandas.DataFrame
    history: pandas.DataFrame
    converged: bool

    def __repr__(self) -> str:
        return self.history.to_string(index=False)


def learn(
    simulator: Callable[[FloatArray], Any],
    model: Surrogate | Inputs | Mapping[str, object] | Sequence[object],
    budget: int,
    *,
    initial: int | None = None,
    batch: int | None = None,
    width: float | None = None,
    statistic: Callable[[Surrogate], Estimate] | None = None,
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

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> study = tp.learn(lambda x: x[0] + 2 * x[1], inputs, budget=15, initial=10, batch=5)
        >>> study.X.shape
        (15, 2)
        >>> study.model.sobol().total.value.round(2)
        array([0.2, 0.8])
    """
    template: Surrogate = clone(model) if isinstance(model, Surrogate) else PCEGPR(as_inputs(model))
    if template.inputs is None:
        raise ValueError("learn needs the inputs' distributions: give the estimator its inputs.")
    inputs = as_inputs(template.inputs)
    budget = check_count("budget", budget, _FEWEST_RUNS)
    initial = first_batch_size(initial, budget)
    batch = _batch_size(batch, budget)
    if width is not None:
        width = check_number("width", width, above=0)
    if threshold is not None:
        threshold = check_number("threshold", threshold)
    if statistic is None:
        statistic = partial(_default_statistic, threshold=threshold)
    if journal is not None:
        Path(journal).mkdir(parents=True, exist_ok=True)
    template.set_params(drop_failed=True)

    X: FloatArray = np.zeros((0, len(inputs)))
    failed = np.zeros(0, dtype=bool)
    batch_outputs: list[FloatArray | pandas.DataFrame] = []
    history: list[dict[str, float]] = []
    fitted: Surrogate | None = None
    converged = False
    with frozen(simulator) as simulator:
        while len(X) < budget and not converged:
            path = None if journal is None else batch_path(journal, len(batch_outputs))
            journalled = read_journal(path).X if path is not None and has_design(path) else None
            if fitted is None:
                count = initial if journalled is None else len(journalled)
                points = _first_points(simulator, inputs, count, random_state, journalled)
            elif journalled is not None:
                points = journalled
            else:
                count = min(batch, budget - len(X))
                seed = random_state + len(X)
                proposed = fitted.propose(count, threshold=threshold, pending=X[failed], random_state=seed)
                points = as_run(simulator, to_numpy(proposed))

            batch_outputs.append(evaluate(simulator, points, executor, path, vectorized=vectorized))
            X = np.vstack([X, as_run(simulator, points)])
            y = _stacked(batch_outputs)
            failed = _failed_rows(y)

            is_last_fit = len(X) >= budget
            try:
                with held_warnings() as held:
                    fitted = clone(template).fit(X[~failed], y[~failed])
                    assert fitted is not None
                    estimate = None if width is None else statistic(fitted)
                if estimate is not None and estimate.low is None:
                    raise ValueError("The statistic has no interval.")
            except (TypeError, ValueError) as error:
                message = f"The study stops after {len(X)} runs, which the result holds. The fit failed: {error}"
                warn(message, RunWarning)
                break
            for message, category in held:
                if is_last_fit or category is not FitWarning:
                    warn(message, category)

            loo_error = float(np.max(to_numpy(fitted.loo_error_)))
            step = {"runs": len(X), "failed": int(failed.sum()), "loo_error": loo_error}
            if estimate is not None and width is not None:
                step["width"] = _widest_interval(estimate)
                # A fit that explains nothing can be sure of it.
                is_trusted = loo_error < _LARGEST_TRUSTED_ERROR
                converged = step["width"] <= width and is_trusted and not np.isnan(estimate).all()
            history.append(step)
    return Learned(fitted, X, y, pandas.DataFrame(history), converged)


def _first_points(simulator: object, inputs: Inputs, count: int, seed: int, stored: FloatArray | None) -> FloatArray:
    """The first batch. It is drawn again, so that the journal of another seed or of other inputs is refused."""
    # Up to release 0.2.0, a journal held the first draw, before any rounding.
    first_draw = inputs.at_levels(unit_sample(count, len(inputs), "lhs", make_rng(seed))).numpy()
    if stored is not None and stored.shape == first_draw.shape and np.allclose(stored, first_draw, rtol=1e-13, atol=0):
        return stored
    return as_run(simulator, inputs.sample(count, random_state=seed).numpy())


def first_batch_size(initial: int | None, budget: int) -> int:
    """The runs of the Latin hypercube that a study starts from."""
    if initial is None:
        return max(_FEWEST_RUNS, round(0.4 * budget))
    return min(check_count("initial", initial, _FEWEST_RUNS), budget)


def _batch_size(batch: int | None, budget: int) -> int:
    if batch is None:
        return max(1, round(0.1 * budget))
    return check_count("batch", batch)


def _default_statistic(model: Surrogate, threshold: float | None) -> Estimate:
    return model.sobol().total if threshold is None else model.exceedance(threshold)


def _widest_interval(estimate: Estimate) -> float:
    widths = np.abs(to_numpy(estimate.high) - to_numpy(estimate.low))
    return float(np.nan_to_num(widths).max())


def _failed_rows(y: FloatArray | pandas.DataFrame) -> np.ndarray:
    """``(n,)`` mask of the runs with an output that is not finite."""
    values = np.asarray(y).reshape(len(y), -1)
    return ~np.all(np.isfinite(values), axis=1)


def _stacked(batches: list[FloatArray | pandas.DataFrame]) -> FloatArray | pandas.DataFrame:
    """The batches' outputs, one below the other."""
    fullest = max(batches, key=lambda batch: batch.ndim)
    blocks = []
    for batch in batches:
        if batch.ndim < fullest.ndim:  # Every run failed, so the batch does not know the outputs' shape.
            batch = np.full((len(batch), *fullest.shape[1:]), np.nan)
        blocks.append(batch)
    if not isinstance(fullest, pandas.DataFrame):
        return np.concatenate(blocks)
    frames = [pandas.DataFrame(block, columns=fullest.columns) for block in blocks]
    return pandas.concat(frames, ignore_index=True)
