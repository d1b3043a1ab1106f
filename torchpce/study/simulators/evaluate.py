"""``evaluate``: running a simulator over a design, so that no finished run is lost."""

from __future__ import annotations

import math
import os
import queue
import uuid
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, as_tensor, to_numpy
from torchpce.core.errors import RunWarning, check_count, warn
from torchpce.core.labels import labelled_columns
from torchpce.core.progress import progress
from torchpce.designs import Design
from torchpce.study.simulators.calls import NamedCall, PackedTensor, Simulator, simulate, take_rows
from torchpce.study.simulators.external import frozen
from torchpce.study.simulators.journal import Run, open_journal, record

if TYPE_CHECKING:
    import pandas
    from numpy.typing import ArrayLike

_Points: TypeAlias = "FloatArray | Tensor | pandas.DataFrame"
_Keep = Callable[[list[Run]], None]
_DEFAULT_CHUNKS = 20


@dataclass(frozen=True)
class _Chunk:
    """The ``(k, d)`` points of one call, and their ``rows`` in the design."""

    points: _Points
    rows: list[int]


@dataclass(frozen=True)
class _Form:
    """What the results of two runs must share to go into one table."""

    shape: tuple[int, ...] = ()
    names: frozenset[str] = frozenset()


@overload
def evaluate(
    simulator: Callable[[Any], Mapping[str, object] | pandas.DataFrame],
    X: ArrayLike | Tensor | Design,
    executor: Executor | None = ...,
    journal: str | os.PathLike[str] | None = ...,
    *,
    vectorized: bool = ...,
    chunk_size: int | None = ...,
    retry_failed: bool = ...,
    give_up_after: int | None = ...,
) -> pandas.DataFrame: ...
@overload
def evaluate(
    simulator: Callable[[Any], ArrayLike | Tensor | None],
    X: Tensor | Design,
    executor: Executor | None = ...,
    journal: str | os.PathLike[str] | None = ...,
    *,
    vectorized: bool = ...,
    chunk_size: int | None = ...,
    retry_failed: bool = ...,
    give_up_after: int | None = ...,
) -> Tensor: ...
@overload
def evaluate(
    simulator: Callable[[Any], ArrayLike | Tensor | None],
    X: ArrayLike,
    executor: Executor | None = ...,
    journal: str | os.PathLike[str] | None = ...,
    *,
    vectorized: bool = ...,
    chunk_size: int | None = ...,
    retry_failed: bool = ...,
    give_up_after: int | None = ...,
) -> FloatArray: ...
def evaluate(
    simulator: Simulator,
    X: ArrayLike | Tensor | Design,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    *,
    vectorized: bool = False,
    chunk_size: int | None = None,
    retry_failed: bool = False,
    give_up_after: int | None = None,
) -> FloatArray | Tensor | pandas.DataFrame:
    """The ``(n,)`` or ``(n, m)`` outputs at ``(n, d)`` points, with NaN and one warning for the runs that failed.

    Args:
        simulator: Takes one row of ``X``, in its kind, and returns a number, a vector, or a dict of numbers by name.
            Dicts give a data frame. One that indexes a table instead is given tables of one row.
        X: The points, or a ``Design``.
        executor: Runs them in parallel. A Dask ``Client`` reaches its cluster.
        journal: A file that each run goes to as it ends. The runs that it already holds are not repeated.
        vectorized: Whether the simulator takes many rows at once. If it raises, those rows are run one by one.
        chunk_size: How many it then gets; by default a twentieth of them.
        retry_failed: Whether to repeat the runs that the journal holds as failed.
        give_up_after: Raise a ``ValueError`` if so many of the first runs to do fail, and no run has succeeded.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> tp.evaluate(lambda x: x[0] * x[1], np.array([[1.0, 2.0], [3.0, 4.0]]), journal="runs.jsonl")
        array([ 2., 12.])
    """
    if not callable(simulator) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError("evaluate needs a callable simulator and, if any, a concurrent.futures.Executor.")
    if executor is not None and hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    given = X.X if isinstance(X, Design) else X
    table = to_numpy(as_tensor(_with_coded_text(given), "X"))
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise ValueError(f"X must be a finite (n, d) table, with runs as rows; got shape {table.shape}.")
    points = _points_in_kind(given, table)
    rows_per_call = _rows_per_call(len(table), vectorized, chunk_size)

    runs: dict[int, Run] = {}
    with ExitStack() as stack:
        simulator = stack.enter_context(frozen(simulator))
        journal_file = None
        if journal is not None:
            earlier, journal_file = stack.enter_context(open_journal(journal, table))
            runs = {row: run for row, run in earlier.runs.items() if not (retry_failed and run.error)}

        waiting = [row for row in range(len(table)) if row not in runs]

        def keep(finished: list[Run]) -> None:
            runs.update({run.row: run for run in finished})
            if journal_file is not None:
                record(journal_file, finished)

        chunks = _chunks(points, waiting, rows_per_call)
        if executor is None:
            steps = _run_in_turn(simulator, chunks, vectorized, keep)
        else:
            steps = _run_at_once(simulator, chunks, vectorized, keep, executor)
        stack.enter_context(closing(steps))
        for _ in progress(steps, "Running", total=len(chunks)):
            if give_up_after is not None:
                _refuse_to_go_on(runs, waiting[: check_count("give_up_after", give_up_after)])
    return _gather_outputs([runs[row] for row in range(len(table))], points)


def _refuse_to_go_on(runs: dict[int, Run], first_rows: list[int]) -> None:
    """Raise if these rows have all ended, and every run so far has failed."""
    if all(row in runs for row in first_rows) and all(run.error for run in runs.values()):
        subject = "run failed" if len(first_rows) == 1 else f"{len(first_rows)} runs all failed"
        raise ValueError(f"The first {subject}. {runs[first_rows[0]].error}")


def _with_coded_text(X: Any) -> Any:
    """A journal knows a design by its numbers, so each label in a table counts as a checksum of its text."""
    columns = labelled_columns(X) or {}
    texts = [
        name for name, column in columns.items() if any(isinstance(each, str) for each in np.ravel(to_numpy(column)))
    ]
    if not texts:
        return X
    return columns | {name: [zlib.crc32(str(each).encode()) for each in to_numpy(columns[name])] for name in texts}


def _points_in_kind(given: Any, table: FloatArray) -> _Points:
    """The simulator gets tensors as such, any table with named columns as a data frame, and anything else as NumPy."""
    if isinstance(given, Tensor):
        return given.detach()
    if hasattr(given, "iloc"):
        return given
    columns = labelled_columns(given)
    if columns is None:
        return table
    import pandas

    return pandas.DataFrame({name: to_numpy(column)[()] for name, column in columns.items()})


def _rows_per_call(count: int, vectorized: bool, chunk_size: int | None) -> int:
    size = math.ceil(count / _DEFAULT_CHUNKS) if chunk_size is None else check_count("chunk_size", chunk_size)
    return size if vectorized else 1


def _chunks(points: _Points, waiting: list[int], size: int) -> list[_Chunk]:
    chunks = []
    for start in range(0, len(waiting), size):
        rows = waiting[start : start + size]
        chunks.append(_Chunk(take_rows(points, rows), rows))
    return chunks


def _run_in_turn(
    simulator: Simulator, chunks: list[_Chunk], vectorized: bool, keep: _Keep
) -> Generator[None, None, None]:
    """Yields after each chunk."""
    for chunk in chunks:
        keep(simulate(simulator, chunk.points, chunk.rows, vectorized))
        yield


def _run_at_once(
    simulator: Simulator, chunks: list[_Chunk], vectorized: bool, keep: _Keep, executor: Executor
) -> Generator[None, None, None]:
    """Yields after each chunk.

    A lost worker or an interruption is no fault of a run: what has ended is kept, and the rest stays to do. After an
    interruption the runs that have begun are waited for, until a second one.
    """
    waiting: dict[Future[list[Run]], str] = {}
    ended: queue.SimpleQueue[Future[list[Run]]] = queue.SimpleQueue()  # as_completed misses some cancelled futures.
    call = uuid.uuid4().hex[:16]  # Dask would run equal tasks of two calls once, though the simulator may be random.
    first_error: BaseException | None = None
    try:
        for chunk in chunks:
            name = f"simulate-{call}-{chunk.rows[0]}-"
            future = executor.submit(NamedCall(name), simulator, _packed(chunk.points), chunk.rows, vectorized)
            waiting[future] = name
            future.add_done_callback(ended.put)
        while waiting:
            future = ended.get()
            error = _error_of(future)
            if error is None:
                keep(future.result())
            first_error = first_error or error
            del waiting[future]
            yield
    finally:
        running = _running_on_dask(executor) if waiting else []
        begun = [future for future, name in waiting.items() if any(key.startswith(name) for key in running)]
        _keep_started([future for future in waiting if future in begun or not future.cancel()], keep)
    if first_error is not None:
        raise first_error


def _running_on_dask(executor: Any) -> list[str]:
    """The keys of the tasks that a Dask cluster is running. Its futures don't know, and let those be cancelled."""
    if not type(executor).__module__.startswith("distributed"):
        return []
    with suppress(OSError, RuntimeError):  # The cluster is gone.
        return [str(key) for stacks in executor._client.call_stack().values() for key in stacks]
    return []


def _packed(points: _Points) -> _Points | PackedTensor:
    if not isinstance(points, Tensor):
        return points
    values = to_numpy(points.double() if points.is_floating_point() else points)
    return PackedTensor(values, str(points.dtype).removeprefix("torch."), str(points.device))


def _error_of(future: Future[list[Run]]) -> BaseException | None:
    if future.cancelled():
        return CancelledError("The executor cancelled some runs. A journal holds the others, so the same call resumes.")
    return future.exception()


def _keep_started(futures: list[Future[list[Run]]], keep: _Keep) -> None:
    """Keep the runs of each as it ends, but for failed ones: the interruption may be what made them fail."""
    ended: queue.SimpleQueue[Future[list[Run]]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    for _ in progress(futures, "Waiting for the runs that have begun"):
        future = ended.get()
        if _error_of(future) is None:
            keep([run for run in future.result() if not run.error])


def _gather_outputs(runs: list[Run], points: _Points) -> FloatArray | Tensor | pandas.DataFrame:
    """The runs' outputs as one table, in the form that most of them have."""
    form = _usual_form(runs)
    names = next((run.names for run in runs if run.names and frozenset(run.names) == form.names), None)
    rows = []
    errors = {}
    for run in runs:
        if run.error:
            errors[run.row] = run.error
        if run.y is None or _form_of(run.y, run.names) != form:
            errors.setdefault(run.row, "The result has another shape, or other names, than most.")
            rows.append(np.full(form.shape, np.nan))
        elif names and run.names:
            order = [run.names.index(name) for name in names]
            rows.append(run.y[..., order])
        else:
            rows.append(run.y)
    if errors:
        first = min(errors)
        warn(f"{len(errors)} of {len(runs)} runs failed. The first is row {first}: {errors[first]}", RunWarning)

    y = np.stack(rows)
    if names:
        import pandas

        index = getattr(points, "index", None) if hasattr(points, "iloc") else None
        return pandas.DataFrame(y, columns=list(names), index=index)
    if isinstance(points, Tensor):
        return torch.from_numpy(y).to(points.device)
    return y


def _form_of(y: np.ndarray, names: tuple[str, ...] | None) -> _Form:
    return _Form(y.shape, frozenset(names or ()))


def _usual_form(runs: list[Run]) -> _Form:
    """That of most runs that succeeded; a single number if none did."""
    forms = Counter(_form_of(run.y, run.names) for run in runs if run.y is not None and not run.error)
    if not forms:
        return _Form()
    form, _ = forms.most_common(1)[0]
    return form
