"""``evaluate``: running a simulator over a design, so that no finished run is lost."""

import math
import os
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import torch

from torchpce.core.arrays import as_numbers, as_tensor, to_numpy
from torchpce.core.errors import RunWarning, check_count, warn
from torchpce.core.progress import progress
from torchpce.designs import Design
from torchpce.study.simulators.journal import Run, open_journal, record

_CHUNKS = 20


def evaluate(
    simulator: Callable[[Any], Any],
    X: Any,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    *,
    vectorized: bool = False,
    chunk_size: int | None = None,
    retry_failed: bool = False,
) -> Any:
    """The ``(n,)`` or ``(n, m)`` outputs at ``(n, d)`` points, with NaN and one warning for the runs that failed.

    Args:
        simulator: Takes one row of ``X``, in its kind, and returns a number, a vector, or a dict of numbers by name.
            Dicts give a data frame. One that indexes a table instead is given tables of one row.
        X: The points, or a ``Design``.
        executor: Runs them in parallel. ``client.get_executor()`` reaches a Dask cluster.
        journal: A file that each run goes to as it ends. The runs that it already holds are not repeated.
        vectorized: Whether the simulator takes many rows at once. If it raises, those rows are run one by one.
        chunk_size: How many it then gets; by default a twentieth of them.
        retry_failed: Whether to repeat the runs that the journal holds as failed.
    """
    if not callable(simulator) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError("evaluate needs a callable simulator and, if any, a concurrent.futures.Executor.")
    X = X.X if isinstance(X, Design) else X
    table = to_numpy(as_tensor(X, "X"))
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise ValueError(f"X must be a finite (n, d) table, with runs as rows; got shape {table.shape}.")
    X = X.detach() if isinstance(X, torch.Tensor) else X if hasattr(X, "iloc") else table
    size = math.ceil(len(table) / _CHUNKS) if chunk_size is None else check_count("chunk_size", chunk_size)
    size, runs = size if vectorized else 1, {}
    with ExitStack() as stack:
        if journal is not None:
            earlier, file = stack.enter_context(open_journal(journal, table))
            runs = {row: run for row, run in earlier.runs.items() if not (retry_failed and run.error)}

        def keep(finished: list[Run]) -> None:
            runs.update({run.row: run for run in finished})
            if journal is not None:
                record(file, finished)

        waiting = [row for row in range(len(table)) if row not in runs]
        tasks = [
            (simulator, _rows(X, waiting[k : k + size]), waiting[k : k + size], vectorized)
            for k in range(0, len(waiting), size)
        ]
        steps = stack.enter_context(
            closing(_in_turn(tasks, keep) if executor is None else _at_once(tasks, keep, executor))
        )
        for _ in progress(steps, "Running", total=len(tasks)):
            pass
    return _gather([runs[row] for row in range(len(table))], X)


def _in_turn(tasks: list[tuple], keep: Callable[[list[Run]], None]) -> Generator[None, None, None]:
    for task in tasks:
        keep(_call(*task))
        yield


def _at_once(tasks: list[tuple], keep: Callable[[list[Run]], None], executor: Executor) -> Generator[None, None, None]:
    """A lost worker or an interruption is no fault of a run: what has ended is kept, and the rest stays to do."""
    waiting, trouble = set[Future](), None
    try:
        waiting.update(executor.submit(_call, *task) for task in tasks)
        for future in as_completed(list(waiting)):
            if (error := future.exception()) is None:
                keep(future.result())
            waiting.remove(future)
            trouble = trouble or error
            yield
    finally:
        for future in [future for future in waiting if not future.cancel()]:
            if future.done() and future.exception() is None:  # The interruption may be what made a run fail.
                keep([run for run in future.result() if not run.error])
    if trouble is not None:
        raise trouble


def _rows(X: Any, rows: list[int]) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _call(simulator: Callable[[Any], Any], points: Any, rows: list[int], vectorized: bool) -> list[Run]:
    try:
        if not vectorized:
            try:
                result = simulator(points.iloc[0] if hasattr(points, "iloc") else points[0])
            except IndexError as error:  # As from X[:, 0].
                runs = _call(simulator, points, rows, True)
                if runs[0].y is None:
                    raise error from None
                return runs
            return [_finished(rows[0], *_numbers(result))]
        y, names = _numbers(simulator(points))
        if y.shape[:1] != (len(rows),):
            raise ValueError(f"Expected one result for each of {len(rows)} rows; got shape {y.shape}.")
        return [_finished(row, y[k], names) for k, row in enumerate(rows)]
    except Exception as error:
        if len(rows) == 1:
            return [Run(rows[0], error=f"{type(error).__name__}: {error}")]
    return [run for k, row in enumerate(rows) for run in _call(simulator, _rows(points, [k]), [row], True)]


def _numbers(result: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    if result is None:
        raise TypeError("The simulator returned None.")
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        columns = [to_numpy(as_numbers(result[key], str(key))) for key in result]
        return np.stack(columns, axis=-1), tuple(map(str, result))
    return to_numpy(as_numbers(result, "The simulator's result")).copy(), None


def _finished(row: int, y: np.ndarray, names: tuple[str, ...] | None) -> Run:
    return Run(row, np.asarray(y), names, None if np.isfinite(y).all() else "The result holds NaN or infinity.")


def _gather(runs: list[Run], X: Any) -> Any:
    forms = Counter((run.y.shape, frozenset(run.names or ())) for run in runs if run.y is not None and not run.error)
    form = forms.most_common(1)[0][0] if forms else ((), frozenset())
    names = next((run.names for run in runs if run.names and frozenset(run.names) == form[1]), None)
    rows, errors = [], {}
    for run in runs:
        fits = run.y is not None and (run.y.shape, frozenset(run.names or ())) == form
        if run.error or not fits:
            errors[run.row] = run.error or "The result has another shape, or other names, than most."
        if not fits or run.y is None:
            rows.append(np.full(form[0], np.nan))
        else:
            rows.append(run.y[..., [run.names.index(name) for name in names]] if names and run.names else run.y)
    if errors:
        row = min(errors)
        warn(f"{len(errors)} of {len(runs)} runs failed. The first is row {row}: {errors[row]}", RunWarning)
    y = np.stack(rows)
    if names:
        import pandas

        return pandas.DataFrame(y, columns=list(names), index=getattr(X, "index", None) if hasattr(X, "iloc") else None)
    return torch.from_numpy(y).to(X.device) if isinstance(X, torch.Tensor) else y
