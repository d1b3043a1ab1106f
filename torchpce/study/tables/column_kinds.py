"""The columns that hold no input or output: labels, counters and the status of a run."""

import re

import numpy as np

from torchpce.study.tables.cells import (
    UNCOMPUTED,
    Uncomputed,
    is_failure,
    is_missing,
    is_number,
    is_quantity,
    is_truth,
)
from torchpce.study.tables.columns import Columns

#: How the name starts that we give to a column without one.
UNNAMED = "(column "
#: Two of the reasons to skip a column.
TEXT = "no numbers"
COUNTER = "it counts the runs"

_COUNTER_NAME = re.compile(
    r"(run|sample|case|row|job|sim|simulation|trial|realization|realisation)?"
    r"[ _.-]*(id|index|idx|no\.?|nr\.?|number|#)?|unnamed: \d+"
)
# Dakota's and PEST++'s, whatever they hold.
_LABEL_NAMES = ("eval_id", "mcmc_id", "real_name", "realization_name")
_STATUS_NAME = re.compile(r"(.*[ _.-])?(status|state)")
_SUCCESS_NAME = re.compile(r"(.*[ _.-])?(status|converged|completed|finished|success|succeeded)")
# What ``torchpce run`` writes beside a status.
_NOTE_NAMES = ("log", "folder", "run_log", "run_folder")


def reason_to_skip(table: Columns, name: str) -> str | None:
    """Why a column holds no results, if it doesn't."""
    column = table.columns[name]
    folded = name.casefold()
    is_dakota_interface = folded == "interface" and next(iter(table.columns)).casefold() in _LABEL_NAMES
    if folded in _LABEL_NAMES or is_dakota_interface:
        return "it names the runs"
    if isinstance(column, list):
        if says_how_runs_went(table, name):
            return "it says how the runs went"
        if not any(map(is_number, column)) and not _are_quantities(name, column):
            return UNCOMPUTED if is_uncomputed(table, name) else TEXT
    if _counts_the_runs(table, name):
        return COUNTER
    if name.startswith(UNNAMED):
        raise ValueError(f"{table.path}: {name.strip('()')} holds numbers, but has no name.")
    return None


def says_how_runs_went(table: Columns, name: str) -> bool:
    """Whether a column is a status, or one of the notes beside it."""
    column = table.columns[name]
    if not isinstance(column, list):
        return False
    return _is_status(name, column) or (name in _NOTE_NAMES and not all(map(is_number, column)))


def is_uncomputed(table: Columns, name: str) -> bool:
    """Whether a column has formulas whose values were never stored."""
    column = table.columns[name]
    return isinstance(column, list) and Uncomputed in set(map(type, column))


def failed_by_status(table: Columns, candidates: list[str], outputs: list[str]) -> dict[str, np.ndarray]:
    """``(n,)`` masks of the failed runs, by the column that says so.

    ``FAIL`` may also be the verdict on a design, which must stay in the statistics. So it counts only under a name like
    ``status``, or beside outputs that are all empty or 0.
    """
    masks = {}
    for name in candidates:
        column = table.columns[name]
        if not isinstance(column, list):
            continue
        is_status = _is_status(name, column)
        failures = {cell for cell in set(column) if is_failure(cell) or (is_status and cell.lower() == "false")}
        if not failures:
            continue
        mask = np.array([cell in failures for cell in column])
        if is_status or all(_is_blank(table, output, mask) for output in outputs):
            masks[name] = mask
    return masks


def _is_status(name: str, column: list[str]) -> bool:
    folded = name.casefold()
    if _SUCCESS_NAME.fullmatch(folded) and all(is_truth(cell) or is_missing(cell) for cell in column):
        return True
    return _STATUS_NAME.fullmatch(folded) is not None and any(map(is_failure, column))


def _is_blank(table: Columns, name: str, mask: np.ndarray) -> bool:
    column = table.columns[name]
    if not isinstance(column, list):
        return not np.nan_to_num(column[mask]).any()
    cells = {column[row] for row in np.flatnonzero(mask)}
    return all(not is_number(cell) or re.fullmatch(r"[+-]?[0.,]+([eEdD].*)?", cell) for cell in cells)


def _are_quantities(name: str, column: list[str]) -> bool:
    """Cells such as ``3.48M`` must be read or refused. They are no labels."""
    present = [cell for cell in set(column) if not is_missing(cell)]
    return bool(present) and all(map(is_quantity, present)) and not _has_counter_name(name)


def _has_counter_name(name: str) -> bool:
    return _COUNTER_NAME.fullmatch(name.casefold()) is not None or name.startswith(UNNAMED)


def _counts_the_runs(table: Columns, name: str) -> bool:
    """Distinct whole numbers under a name like ``id`` or under none; or a first column of 1, 2, 3 and so on.

    A few words may stand among them, as ``base`` does in an ensemble.
    """
    has_counter_name = _has_counter_name(name)
    if not (has_counter_name or name == next(iter(table.columns))):
        return False
    column = table.columns[name]
    is_word = np.zeros(len(column), dtype=bool)
    if isinstance(column, list):
        is_word = np.array([not is_number(cell) and not is_missing(cell) for cell in column])
    values = table.numbers(name, skipped=is_word)[~is_word]
    are_whole = np.isfinite(values).all() and (values == values.round()).all()
    if not len(values) or not are_whole or len(set(values)) < len(values):
        return False
    return has_counter_name or (values[0] in (0, 1) and bool((np.diff(values) == 1).all()))
