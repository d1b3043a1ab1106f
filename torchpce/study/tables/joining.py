"""Inputs in one file and outputs in another."""

from collections.abc import Sequence

import numpy as np
import pandas

from torchpce.core.errors import listing
from torchpce.inputs import Inputs
from torchpce.study.tables.column_kinds import failed_by_status
from torchpce.study.tables.table import Table


def join_tables(
    design: Table,
    results: Table,
    inputs: Inputs | None,
    outputs: Sequence[str] | None,
    input_columns: Sequence[str] | None,
) -> tuple[pandas.DataFrame, pandas.DataFrame]:
    """The inputs from the first table and the outputs from the second: row by row, or by a label that both have."""
    if len(design) != len(results):
        raise ValueError(
            f"{design.path} has {len(design)} runs, but {results.path} has {len(results)}. They must be as long."
        )
    if inputs is not None:
        X = design.points(inputs)
        given = list(design.columns_of(inputs).values())
    else:
        given = design.select(input_columns) if input_columns else design.data_columns()
        X = design.frame(given)
    repeated = [name for name in given if name in results.columns]
    if len(repeated) == len(results.columns):
        raise ValueError(f"{results.path} has no columns but the inputs {listing(repeated)}.")
    chosen = results.select(outputs) if outputs else results.data_columns(besides=repeated)
    if not chosen or X.columns.empty:
        raise ValueError(f"{(design if chosen else results).path} has no column of numbers.")

    order = _rows_in_order(design, results, [name for name in design.columns if name not in chosen])
    y = results.results(chosen, besides=repeated).iloc[order].reset_index(drop=True)
    statuses = [name for name in design.columns if name not in given]
    for name, mask in failed_by_status(design, statuses, given).items():
        design.notes.append(f"The column {name} marks {mask.sum()} of {len(design)} runs as failed.")
        results.has_failed_runs = True
        y.loc[mask] = np.nan
    return X, y


def _rows_in_order(design: Table, results: Table, candidates: list[str]) -> np.ndarray:
    """``(n,)`` the row of the results for each of the design."""
    for name in candidates:
        if name not in results.columns:
            continue
        wanted = pandas.Index(design.columns[name])
        given = pandas.Index(results.columns[name])
        if not wanted.is_unique or wanted.equals(given):
            continue
        if set(wanted) == set(given):
            results.notes.append(f"Matched the rows of the two files by the column {name}.")
            return given.get_indexer(wanted)
        if not _are_close(design, results, name):
            raise ValueError(
                f"The column {name} differs between {design.path} and {results.path}, so their rows may not be the "
                f"same runs. If they are, add --ignore {name}."
            )
    return np.arange(len(design))


def _are_close(design: Table, results: Table, name: str) -> bool:
    """One file may hold the same inputs with fewer digits."""
    try:
        wanted = design.numbers(name)
        given = results.numbers(name)
    except ValueError:
        return False
    are_whole = bool((wanted == wanted.round()).all())
    return np.allclose(wanted, given, rtol=0 if are_whole else 1e-3, atol=0 if are_whole else 1e-3 * np.ptp(wanted))
