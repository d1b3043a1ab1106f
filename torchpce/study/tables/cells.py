"""Numbers as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchpce.core.arrays import FloatArray

#: What a line of comment starts with.
COMMENT_MARKS = ("#", "%", "//")
_MISSING = re.compile(
    r"|na|<na>|nat|n/a|null|none|[+-]?nan(\(\w*\))?|#[a-z/0]+[!?]?|\*+|-?1\.#(ind|qnan|inf)0*", re.IGNORECASE
)
_NUMBER = re.compile(
    r"[+-]?((\d[\d.,]*|[.,]\d+)([ed][+-]?\d+|(?<=\d)[+-]\d{3})?|inf(inity)?)", re.IGNORECASE | re.ASCII
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})$")  # Fortran drops the letter from 1.5E-120.
_OTHER_MARK = {".": ",", ",": "."}
_TRUTHS = {"true": 1.0, "false": 0.0}
_WITH_SUFFIX = re.compile(r"[$€£<>~]?\s?[+-]?[\d.,]*\d([eE][+-]?\d+)?\s?(%|°?[^\W\d_]{1,4}(/[^\W\d_]{1,3})?|°)?")
_ACCOUNTED = re.compile(r"\([$€£]?[\d.,]*\d%?\)|[\d.,]*\d-")  # A negative number, as accountants write it.
_FAILURE = re.compile(
    r"(fail(ed|ure)?|error|crash(ed)?|abort(ed)?|diverged|killed|cancell?ed|timed?[ _-]?out|not[ _-]converged)\b",
    re.IGNORECASE,
)


class StoredNumber(str):
    """A workbook's cell that holds a number, and not text. It has a point, whatever mark the text cells have."""


class StoredPercent(StoredNumber):
    """One that the workbook shows as a percentage. Its text is the fraction."""


class LabelCell(str):
    """A cell that is known to be a label, whatever else it looks like."""


class Uncomputed(str):
    """A workbook's cell with a formula whose value was never stored."""


#: What to say of those.
UNCOMPUTED = "formulas without stored values; open the workbook in a spreadsheet program and save it"


class _Place(NamedTuple):
    column: int
    row: int


def clean(cell: str) -> str:
    """Without stray spaces or typographic groups of thousands, and with a plain minus sign."""
    cell = cell.strip(" \t\u00a0\u200b\ufeff")
    if cell.isascii():
        return cell
    return re.sub(r"(?<=\d)[\u00a0\u202f\u2019](?=\d{3}(?!\d))", "", cell).replace("\u2212", "-")


def is_number(cell: str) -> bool:
    """Whether a clean cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether it is empty, or one of the marks of a failed result."""
    return _MISSING.fullmatch(cell) is not None


def is_truth(cell: str) -> bool:
    """Whether it is ``TRUE`` or ``FALSE``, in any letter case."""
    return cell.lower() in _TRUTHS


def is_quantity(cell: str) -> bool:
    """Whether a person would read it as a number, as they would ``3.48M``, ``75.8%``, ``(1.5)`` or ``TRUE``."""
    is_dressed = len(cell) < 40 and bool(_WITH_SUFFIX.fullmatch(cell) or _ACCOUNTED.fullmatch(cell))
    return is_number(cell) or is_truth(cell) or is_dressed


def is_failure(cell: str) -> bool:
    """Whether it says that a run failed."""
    return _FAILURE.match(cell) is not None


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is a comment. ``#N/A`` and ``#12`` can start a run."""
    first = cells[0]
    if not first.startswith(COMMENT_MARKS) or isinstance(first, LabelCell):
        return False
    return not is_missing(first) and not re.fullmatch(r"#\d+", first)


def is_run(cells: Sequence[str]) -> bool:
    """Whether most of a row's cells that hold anything are values, or it has some and says that it failed."""
    if is_comment(cells):
        return False
    values = [cell for cell in cells if is_number(cell.removesuffix("%")) or is_truth(cell)]
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * len(values) > len(present) or (is_number(cells[0]) and any(map(is_failure, cells)))


def decimal_mark(columns: Sequence[Sequence[str]], commas: bool, locate: Callable[[int, int], str]) -> str:
    """The mark that the cells prove. One that could as well group thousands proves nothing.

    Args:
        columns: The cells.
        commas: Whether a decimal comma is usual in this kind of file, so that a point can group thousands.
        locate: Names the cell in a column and a row.
    """
    proofs: dict[str, _Place] = {}
    doubts: dict[str, _Place] = {}
    for j, column in enumerate(columns):
        text = "".join(column)
        for mark in ".,":
            if mark in proofs or mark not in text:
                continue
            for i, cell in enumerate(column):
                if mark not in cell or isinstance(cell, StoredNumber) or not is_number(_without_percent(cell)):
                    continue
                if _proves_decimal_mark(_without_percent(cell), mark):
                    proofs[mark] = _Place(j, i)
                    break
                doubts.setdefault(mark, _Place(j, i))

    if len(proofs) == 2:
        comma = proofs[","]
        cell = columns[comma.column][comma.row]
        raise ValueError(f"{locate(*comma)}: {cell!r} has a decimal comma, but {locate(*proofs['.'])} has a point.")
    if proofs:
        return next(iter(proofs))
    ambiguous_marks = (",", ".") if commas else (",",)
    for mark in ambiguous_marks:
        if mark in doubts:
            place = doubts[mark]
            cell = columns[place.column][place.row]
            raise ValueError(
                f"{locate(*place)}: in {cell!r}, {mark!r} may mark the decimals or the thousands. Give the decimal "
                "mark with --decimal."
            )
    return "."


def _proves_decimal_mark(cell: str, mark: str) -> bool:
    comes_last = cell.rfind(mark) > cell.rfind(_OTHER_MARK[mark])
    return comes_last and cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell)


def to_numbers(column: Sequence[str], mark: str, locate: Callable[[int], str]) -> FloatArray:
    """A column's ``(n,)`` values, with NaN for the missing ones. ``locate`` names the cell in a row.

    A whole column of percentages is read as a spreadsheet stores it: 75.8% is 0.758. One of truths is 1 and 0.
    """
    values = _plain_numbers(column, mark)
    if values is not None:
        return values
    if all(is_truth(cell) or is_missing(cell) for cell in column):
        return np.array([_TRUTHS.get(cell.lower(), np.nan) for cell in column])
    if all(_without_percent(cell) != cell or is_missing(cell) for cell in column):
        return to_numbers([_without_percent(cell) for cell in column], mark, locate) / 100
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        if is_missing(cell):
            continue
        if isinstance(cell, Uncomputed):
            raise ValueError(f"{locate(row)}: it has {UNCOMPUTED}.")
        try:
            values[row] = float(cell) if isinstance(cell, StoredNumber) else _to_number(cell, mark)
        except ValueError:
            hint = " If it is negative, put a minus sign in front." if _ACCOUNTED.fullmatch(cell) else ""
            raise ValueError(f"{locate(row)}: {cell[:40]!r} is not a number.{hint}") from None
    return values


def are_percentages(column: Sequence[str]) -> bool:
    """Whether every value in a column shows as a percentage."""
    present = (cell for cell in column if not is_missing(cell))
    shown = (isinstance(cell, StoredPercent) or _without_percent(cell) != cell for cell in present)
    return next(shown, False) and all(shown)


def _without_percent(cell: str) -> str:
    number = cell.removesuffix("%").rstrip(" \u00a0\u202f")
    return number if is_number(number) else cell


def _plain_numbers(column: Sequence[str], mark: str) -> FloatArray | None:
    """The whole column at NumPy's speed; ``None`` if a cell needs more care."""
    text = "\n".join(column)
    # NumPy would accept underscores and the digits of other scripts.
    if _OTHER_MARK[mark] in text or "_" in text or not text.isascii():
        return None
    has_line_break_in_cell = text.count("\n") != len(column) - 1
    if has_line_break_in_cell:
        return None
    try:
        return np.array(text.replace(",", ".").split("\n"), dtype=float)
    except ValueError:
        return None


def _to_number(cell: str, mark: str) -> float:
    thousands_mark = _OTHER_MARK[mark]
    whole, separator, fraction = cell.partition(mark)
    if _GROUPED[thousands_mark].fullmatch(whole):
        whole = whole.replace(thousands_mark, "")
    ungrouped = whole + separator + fraction
    if not is_number(cell) or thousands_mark in ungrouped:
        raise ValueError
    plain = ungrouped.lower().replace(mark, ".").replace("d", "e")
    return float(_BARE_EXPONENT.sub(r"\1e\2", plain))
