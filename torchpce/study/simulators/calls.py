"""Calling a simulator on some rows of a design, and turning whatever happens into runs.

This is what an executor's workers import. It loads torch only for a result that needs it, which saves each worker
seconds and memory.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from torchpce.study.simulators.journal import Run

#: Takes a row or a table, as NumPy, pandas or a tensor.
Simulator = Callable[[Any], object]


def take_rows(points: Any, rows: int | list[int]) -> Any:
    """Rows by position, from an array, a tensor or a data frame."""
    return points.iloc[rows] if hasattr(points, "iloc") else points[rows]


def simulate(simulator: Simulator, points: Any, rows: list[int], vectorized: bool) -> list[Run]:
    """A run for each of ``(k, d)`` points, which are these ``rows`` of the design. A failure becomes a run's error."""
    try:
        if vectorized:
            return _runs_from_table(simulator, points, rows)
        return [_run_from_row(simulator, points, rows[0])]
    except Exception as error:
        if len(rows) == 1:
            return [Run(rows[0], error=f"{type(error).__name__}: {error}")]

    # One bad point must not cost the others.
    runs = []
    for position, row in enumerate(rows):
        runs += simulate(simulator, take_rows(points, [position]), [row], vectorized=True)
    return runs


def _run_from_row(simulator: Simulator, points: Any, row: int) -> Run:
    try:
        result = simulator(take_rows(points, 0))
    except IndexError as error:  # As from X[:, 0]: the simulator may want a table.
        run = simulate(simulator, points, [row], vectorized=True)[0]
        if run.y is None:
            raise error from None
        return run
    y, names = _outputs_and_names(result)
    return _finished_run(row, y, names)


def _runs_from_table(simulator: Simulator, points: Any, rows: list[int]) -> list[Run]:
    y, names = _outputs_and_names(simulator(points))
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
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        columns = [_copy_as_array(result[key], str(key)) for key in result]
        return np.stack(columns, axis=-1), tuple(map(str, result))
    return _copy_as_array(result, "The simulator's result"), None


def _copy_as_array(values: object, name: str) -> np.ndarray:
    """Float64 or complex128. It is a copy, since a simulator may reuse its buffer."""
    if isinstance(values, (int, float, list, tuple, np.ndarray, np.number)):
        with suppress(TypeError, ValueError):  # The general conversion below words the error.
            array = np.asarray(values)
            if array.dtype.kind in "biuf":
                return np.array(array, dtype=np.float64, order="C")

    from torchpce.core.arrays import as_numbers, to_numpy

    return to_numpy(as_numbers(values, name)).copy()
