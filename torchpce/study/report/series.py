"""Outputs that form a curve, such as ``T_0.5``, ``T_1.0`` and so on, or ``cases_2020-03-02``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchpce.core.units import name_and_unit

_SHORTEST = 5
# Some tools write 0p5 for 0.5.
_PLACE = re.compile(r"(?P<date>\d{4}-\d\d-\d\d)|(?P<number>((?<=[_= ])-)?\d+([.p]\d+)?(e[+-]?\d+)?)")
_LOGARITHMIC_SPAN = 100


@dataclass(frozen=True)
class Series:
    """The ``outputs``, by their places in the model, at the rising numbers or dates of an ``axis``."""

    name: str
    axis_name: str
    outputs: list[int]
    axis: np.ndarray

    @property
    def is_logarithmic(self) -> bool:
        """Whether the axis steps by factors, as frequencies do."""
        if self.axis.dtype.kind != "f" or self.axis[0] <= 0 or self.axis[-1] < _LOGARITHMIC_SPAN * self.axis[0]:
            return False
        return bool(np.median(self.axis) < 0.2 * self.axis[-1])

    def place(self, k: int) -> str:
        """One value of the axis, in words."""
        value = f"{self.axis[k]:g}" if self.axis.dtype.kind == "f" else str(self.axis[k])
        return f"{self.axis_name} = {value}" if self.axis_name else value


def find_series(names: Sequence[str], places: Sequence[int]) -> list[Series]:
    """The groups of outputs, among those at some places, whose names differ only in their last number or date."""
    groups: dict[tuple[str, str, bool], dict[object, int]] = {}
    for j in places:
        name = names[j] if "@" in names[j] else name_and_unit(names[j])[0]
        match = next(reversed(list(_PLACE.finditer(name))), None)
        value = None if match is None else _value(match)
        if match is not None and value is not None:
            key = (name[: match.start()], name[match.end() :], bool(match["date"]))
            groups.setdefault(key, {}).setdefault(value, j)

    found = []
    for (stem, rest, _), members in groups.items():
        if len(members) < _SHORTEST:
            continue
        axis = np.array(list(members))
        order = np.argsort(axis)
        outputs = np.array(list(members.values()))[order].tolist()
        found.append(Series(*_names(stem, rest), outputs, axis[order]))
    return found


def _value(match: re.Match[str]) -> object:
    try:
        return np.datetime64(match["date"]) if match["date"] else float(match["number"].replace("p", "."))
    except ValueError:
        return None


def _names(stem: str, rest: str) -> tuple[str, str]:
    """Those of the series and of its axis: ``velocity_t100`` is the velocity at t = 100."""
    parts = re.fullmatch(r"(.+?)[_@ ]+([^\W\d_]+)=?", stem)
    name, axis_name = parts.groups() if parts else (stem.rstrip("_=[( ") or "output", "")
    return name + rest.lstrip("])"), axis_name
