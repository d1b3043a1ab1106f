"""Calling a simulator on some rows of a design, and turning whatever happens into runs.

This is what an executor's workers import. It loads torch only for a result that needs it, which saves each worker
seconds and memory.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchpce.core.labels import labelled_columns, labelled_row
from torchpce.study.simulators.journal import Run

#: Takes a row or a table, as NumPy, pandas or a tensor.
Simulator = Callable[[Any], object]


class RunError(RuntimeError):
    """A program's run gave no outputs. The message has the cause, the folder and the end of the log."""

    folder: str | None = None


class RunOutputs(dict[str, float]):
    """A program's outputs by name, with the name of the folder that it ran in."""

    folder: str | None = None


class NamedCall:
    """``simulate`` under a name of its own. Dask names a task after its function, which tells the tasks apart."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> list[Run]:
        return simulate(*arguments)


class PackedTensor(NamedTuple):
    """A tensor on its way to a worker. As itself it would hold a file descriptor until it arrives."""

    values: np.ndarray
    dtype: str
    device: str

    def unpacked(self) -> Any:
        """The tensor again."""
        import torch

        return torch.tensor(self.values, dtype=getattr(torch, self.dtype), device=self.device)


def take_rows(points: Any, rows: list[int]) -> Any:
    """Rows by position, from an array, a tensor or a data frame."""
    return points.iloc[rows] if hasattr(points, "iloc") else points[rows]


def simulate(simulator: Simulator, points: Any, rows: list[int], vectorized: bool) -> list[Run]:
    """A run for each of ``(k, d)`` points, which are these ``rows`` of the design. A failure becomes a run's error."""
    if isinstance(points, PackedTensor):
        points = points.unpacked()
    try:
        if vectorized:
            return _runs_from_table(simulator, points, rows)
        return [_run_from_row(simulator, points, rows[0])]
    except Exception as error:
        if len(rows) == 1:
            folder = error.folder if isinstance(error, RunError) else None
            return [Run(rows[0], error=f"{type(error).__name__}: {error}", folder=folder)]

    # One bad point must not cost the others.
    runs = []
    for position, row in enumerate(rows):
        runs += simulate(simulator, take_rows(points, [position]), [row], vectorized=True)
    return runs


def _run_from_row(simulator: Simulator, points: Any, row: int) -> Run:
    try:
        result = simulator(_first_row(points))
    except IndexError as error:  # As from X[:, 0]: the simulator may want a table.
        run = simulate(simulator, points, [row], vectorized=True)[0]
        if run.y is None:
            raise error from None
        return run
    y, names = _outputs_and_names(labelled_row(result) or result)
    run = _finished_run(row, y, names)
    return dataclasses.replace(run, folder=result.folder) if isinstance(result, RunOutputs) else run


def _first_row(points: Any) -> Any:
    if not hasattr(points, "iloc"):
        return points[0]
    from torchpce.study.simulators.mixed_row import MixedRow

    return MixedRow.first_of(points)


def _in_order_of(points: Any, result: Any) -> Any:
    """A pandas result in the order of the points, if it has just their index labels."""
    if not (hasattr(points, "iloc") and hasattr(result, "iloc")):
        return result
    labels = list(result.index)
    is_default = labels == list(range(len(labels)))  # Such an index may mean nothing.
    is_permutation = len(set(labels)) == len(labels) == len(points) and set(labels) == set(points.index)
    return result.loc[points.index] if is_permutation and not is_default else result


def _runs_from_table(simulator: Simulator, points: Any, rows: list[int]) -> list[Run]:
    y, names = _outputs_and_names(_in_order_of(points, simulator(points)))
    if y.shape[:1] != (len(rows),):
        raise ValueError(f"Expected one result for each of {len(rows)} rows; got shape {y.shape}.")
    return [_finished_run(row, y[position], names) for position, row in enumerate(rows)]


def _finished_run(row: int, y: np.ndarray, names: tuple[str, ...] | None) -> Run:
    error = None if np.isfinite(y).all() else "The result holds NaN or infinity."
    return Run(row, np.asarray(y), names, error)


def _outputs_and_names(result: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A simulator's result as an array, and the names along its last axis if it gave any."""
    if result is None:
        raise TypeError("The simulator returned None.")
    columns = labelled_columns(result, any_labels=True)
    if columns is not None:
        return np.stack([_copy_as_array(column, name) for name, column in columns.items()], axis=-1), tuple(columns)
    return _copy_as_array(result, "The simulator's result"), None


def _copy_as_array(values: object, name: str) -> np.ndarray:
    """Float64 or complex128. It is a copy, since a simulator may reuse its buffer."""
    entries = values if isinstance(values, (list, tuple)) else [values]
    if all(isinstance(each, (int, float, list, np.number)) or type(each) is np.ndarray for each in entries):
        with suppress(TypeError, ValueError, RuntimeError):  # The general conversion below words the error.
            array = np.asarray(values)
            if array.dtype.kind in "biuf":
                return np.array(array, dtype=np.float64, order="C")

    from torchpce.core.arrays import as_numbers, to_numpy

    return to_numpy(as_numbers(values, name)).copy()
