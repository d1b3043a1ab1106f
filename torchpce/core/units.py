"""Units as people write them, in the names of columns and in the inputs file."""

import re
from collections.abc import Iterable

_IN_BRACKETS = re.compile(r"(?P<name>.*?\S)(?P<gap>\s*)(\[(?P<square>[^\[\]]*)\]|\((?P<round>([^()]|\([^()]*\))*)\))")
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］", "()[]")
#: The unit of a pure number, where that must differ from none being stated.
PURE = "-"
_LONGEST_NAME = 200


def name_and_unit(label: str, strict: bool = True, pure: str = "") -> tuple[str, str]:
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
    return match["name"], plain_unit(unit, pure)


def units_in(labels: Iterable[str]) -> dict[str, str]:
    """The unit of each label that states one."""
    return {label: unit for label in labels if (unit := name_and_unit(label)[1])}


def plain_unit(cell: str, pure: str = "") -> str:
    """A unit without the brackets around it, or ``pure`` for that of a pure number."""
    unit = cell.strip().translate(_FULL_WIDTH_BRACKETS)
    if unit[:1] + unit[-1:] in ("()", "[]") and "(" not in unit[1:]:
        unit = unit[1:-1].strip()
    return pure if unit in (PURE, "1") else unit
