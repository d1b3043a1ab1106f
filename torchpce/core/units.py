"""Units as people write them, in the names of columns and in the inputs file."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from torchpce.core.arrays import FloatArray

_IN_BRACKETS = re.compile(r"(?P<name>.*?\S)(?P<gap>\s*)(\[(?P<square>[^\[\]]*)\]|\((?P<round>([^()]|\([^()]*\))*)\))")
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］", "()[]")
_NO_UNIT = ("", "-", "1")
_LONGEST_NAME = 200
# Pint evaluates arithmetic, so it gets only short products of names with small powers.
_FACTOR = r"\(?([^\W\d]+|[%°][A-Z]?|1)(\^-?\d)?\)?"
_PRODUCT = re.compile(rf"{_FACTOR}([*/ ]{_FACTOR}){{0,7}}")
_LONGEST_UNIT = 40


def name_and_unit(label: str, strict: bool = True) -> tuple[str, str]:
    """The parts of ``"T (K)"`` or ``"T [K]"``. If ``strict``, ``"v(out)"`` is a name without a unit."""
    plain = label.translate(_FULL_WIDTH_BRACKETS)
    match = _IN_BRACKETS.fullmatch(plain) if len(label) <= _LONGEST_NAME else None
    if match is None:
        return label, ""
    is_round = match["square"] is None
    unit = match["round" if is_round else "square"].strip()
    is_subscript = re.fullmatch(r"[\d., ]+", unit) is not None and (unit != "1" or not match["gap"])
    if is_subscript or (strict and is_round and not match["gap"]):
        return label, ""
    return match["name"], plain_unit(unit)


def units_in(labels: Iterable[str]) -> dict[str, str]:
    """The unit of each label that states one."""
    return {label: unit for label in labels if (unit := name_and_unit(label)[1])}


def plain_unit(cell: str) -> str:
    """A unit without the brackets around it; empty for a pure number."""
    unit = cell.strip().translate(_FULL_WIDTH_BRACKETS)
    if unit[:1] + unit[-1:] in ("()", "[]") and "(" not in unit[1:]:
        unit = unit[1:-1].strip()
    return "" if unit in _NO_UNIT else unit


def converted(values: FloatArray, unit: str, wanted: str) -> FloatArray | None:
    """The values in another unit, or ``None`` if the two are unknown, or of different kinds."""
    spellings = [_spelling(unit), _spelling(wanted)]
    if spellings[0] == spellings[1]:
        return values
    is_safe = all(len(each) <= _LONGEST_UNIT and _PRODUCT.fullmatch(each) for each in spellings)
    candidates = [spellings[0], spellings[0].lower()] if spellings[0].isupper() else spellings[:1]
    for candidate in candidates if is_safe else ():
        with suppress(Exception):  # Pint's parser has many ways to fail.
            return np.asarray(_registry().Quantity(values, candidate).to(spellings[1]).magnitude)
    # "KN" can only be kN, whereas Pint has told mN from MN above.
    return values if spellings[0].casefold() == spellings[1].casefold() else None


def _spelling(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-").replace("**", "^").replace("·", "*")
    text = re.sub(r"\s*([*/^])\s*", r"\1", text.strip())
    text = re.sub(r"\bdeg ([CF])\b", r"deg\1", text)
    text = text.replace("Ohm", "ohm")
    return re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", text)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
