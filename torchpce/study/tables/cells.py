"""Numbers as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_MISSING = re.compile(r"|na|n/a|null|none|[+-]?nan(\(\w*\))?|#[a-z/0]+[!?]?|\*+|-?1\.#(ind|qnan|inf)0*", re.IGNORECASE)
_NUMBER = re.compile(
    r"[+-]?((\d[\d.,]*|[.,]\d+)([ed][+-]?\d+|(?<=\d)[+-]\d{3})?|inf(inity)?)", re.IGNORECASE | re.ASCII
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})$")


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


def decimal_mark(columns: Sequence[Sequence[str]], commas: bool, locate: Callable[[int, int], str]) -> str:
    """The mark that the cells prove. One that could as well group thousands proves nothing.

    Args:
        columns: The cells.
        commas: Whether a decimal comma is usual in this kind of file, so that a point can group thousands.
        locate: Names the cell in a column and a row.
    """
    proof, doubt = dict[str, tuple[int, int]](), dict[str, tuple[int, int]]()
    for j, column in enumerate(columns):
        text = "".join(column)
        for mark in (mark for mark in ".," if mark not in proof and mark in text):
            for i, cell in enumerate(column):
                if mark in cell and is_number(cell):
                    last = cell.rfind(mark) > cell.rfind("," if mark == "." else ".")
                    if last and cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell):
                        proof[mark] = j, i
                        break
                    doubt.setdefault(mark, (j, i))
    if len(proof) == 2:
        (j, i), point = proof[","], proof["."]
        raise ValueError(f"{locate(j, i)}: {columns[j][i]!r} has a decimal comma, but {locate(*point)} has a point.")
    if not proof and (mark := "," if "," in doubt else "." if commas and "." in doubt else ""):
        j, i = doubt[mark]
        raise ValueError(
            f"{locate(j, i)}: in {columns[j][i]!r}, {mark!r} may mark the decimals or the thousands. Give the decimal "
            "mark with --decimal."
        )
    return next(iter(proof), ".")


def to_numbers(column: Sequence[str], mark: str, locate: Callable[[int], str]) -> np.ndarray:
    """A column's values, with NaN for the missing ones."""
    text, other = "\n".join(column), "," if mark == "." else "."
    if other not in text and "_" not in text and text.isascii() and text.count("\n") == len(column) - 1:
        try:
            return np.array(text.replace(",", ".").split("\n"), dtype=float)
        except ValueError:
            pass
    values = np.full(len(column), np.nan)
    for i, cell in enumerate(column):
        if not is_missing(cell):
            whole, separator, rest = cell.partition(mark)
            plain = (whole.replace(other, "") if _GROUPED[other].fullmatch(whole) else whole) + separator + rest
            try:
                if not is_number(cell) or other in plain:
                    raise ValueError
                values[i] = float(_BARE_EXPONENT.sub(r"\1e\2", plain.lower().replace(mark, ".").replace("d", "e")))
            except ValueError:
                raise ValueError(f"{locate(i)}: {cell[:40]!r} is not a number.") from None
    return values
