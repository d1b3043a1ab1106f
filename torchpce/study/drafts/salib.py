"""SALib's parameter file: on each line a name and two numbers, and optionally a group and a distribution."""

import csv
import re

from torchpce.study.drafts.draft import Draft, InputDraft
from torchpce.study.tables.cells import is_number

#: Our distribution, and what the two numbers are.
_DISTRIBUTIONS = {
    "unif": ("uniform", "low", "high"),
    "logunif": ("loguniform", "low", "high"),
    "norm": ("normal", "mean", "std"),
    "lognorm": ("lognormal", "mu", "sigma"),
    "weibull": ("weibull", "shape", "scale"),
}
_MOST_LINES = 10_000


def draft_from_salib(text: str) -> Draft | None:
    """``None`` if the text is no such file."""
    lines = [line.strip() for line in text.split("\n", _MOST_LINES)]
    rows = [_fields(line) for line in lines if line.strip(" ,;") and not line.lstrip('"').startswith("#")]
    if not rows or len(lines) > _MOST_LINES or not all(map(_is_parameter, rows)):
        return None
    return Draft(["The distributions are those of the SALib parameter file."], list(map(_input, rows)))


def _fields(line: str) -> list[str]:
    delimiter = next((mark for mark in "\t;," if mark in line), " ")
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_parameter(fields: list[str]) -> bool:
    return 3 <= len(fields) <= 5 and not is_number(fields[0]) and all(map(_is_plain_number, fields[1:3]))


def _is_plain_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?", cell) is not None


def _input(fields: list[str]) -> InputDraft:
    name = fields[0]
    first, second = (float(cell.replace(",", ".")) for cell in fields[1:3])
    kind = fields[4].lower() if len(fields) == 5 else "unif"
    if len(fields) == 4 and fields[3].lower() in (*_DISTRIBUTIONS, "triang"):
        raise ValueError(f"{name}: the fourth column is the group, and not {fields[3]}. Put NA before that.")
    if kind == "triang":  # From 0 to the first number, with the peak at a share of that.
        return InputDraft(name, {"distribution": "triangular", "low": 0.0, "mode": first * second, "high": first})
    if kind not in _DISTRIBUTIONS:
        return InputDraft(name, comment=f"Two numbers don't give SALib's {kind} distribution. Give one here.")
    distribution, first_key, second_key = _DISTRIBUTIONS[kind]
    return InputDraft(name, {"distribution": distribution, first_key: first, second_key: second})
