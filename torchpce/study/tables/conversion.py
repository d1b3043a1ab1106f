"""Values in another unit. Some pairs of units allow two readings, of which Pint would take one in silence."""

import math
import re
import unicodedata
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.units import PURE

#: The converted values under each reading, by a few words on it. A lone reading needs no words.
Readings = dict[str, FloatArray]
#: The least and the greatest value that are to be expected.
Range = tuple[float, float]

# Pint evaluates arithmetic, so it gets only short products of names with small powers.
_FACTOR = r"\(?([^\W\d]+|[%°][A-Z]?|1)(\^-?\d)?\)?"
_PRODUCT = re.compile(rf"{_FACTOR}([*/ ]{_FACTOR}){{0,7}}")
_LONGEST_UNIT = 40
# Pint reads these as the first of their meanings.
_MEANINGS = {r"\btons?\b": ("short_ton", "metric_ton"), r"\bgal(lons?)?\b": ("US_liquid_gallon", "imperial_gallon")}
_WITH_OFFSET = ("degree_Celsius", "degree_Fahrenheit")
# A reading fits if this share of its values lies near the range: just beside it or, failing that, so many widths away.
_MOST_VALUES = 0.9
_REACHES = (0.05, 10.0)


def readings(values: FloatArray, unit: str, wanted: str) -> Readings:
    """Return every reading of some values in a ``wanted`` unit, or raise an error that says why there is none."""
    source, target = spelling(unit), spelling(wanted)
    if source == target:
        return {"": values}
    for pattern, meanings in _MEANINGS.items():
        if bool(re.search(pattern, source)) != bool(re.search(pattern, target)):
            pairs = [(re.sub(pattern, each, source), re.sub(pattern, each, target)) for each in meanings]
            return {f"as {each}": readings(values, *pair)[""] for each, pair in zip(meanings, pairs, strict=True)}
    goal = _parsed(target)
    for written in [source, source.lower()] if source.isupper() else [source]:
        with suppress(Exception):  # Pint has many ways to fail.
            return _readings(values, _parsed(written), goal, PURE in (source, target))
    has_same_letters = source.casefold() == target.casefold()
    if has_same_letters and goal and _parsed(source) and not source.isupper():
        raise ValueError(f"is in {unit}, which may be {_parsed(source)} or a misspelt {wanted} ({goal})")
    if has_same_letters or PURE in (source, target):  # "KN" can only be kN.
        return {"": values}
    raise ValueError(f"is in {unit}, which can't be converted to {wanted}, the unit that was declared")


def fitting_reading(found: Readings, expected: Range | None) -> str | None:
    """Return the only reading, or the only one whose values lie in the expected range, if there is such a one."""
    if len(found) == 1 or expected is None:
        return next(iter(found)) if len(found) == 1 else None
    low, high = expected
    for reach in _REACHES:
        margin = reach * (high - low or 0.01 * abs(high))
        fitting = [name for name, values in found.items() if _lies_within(values, low - margin, high + margin)]
        if fitting:
            return fitting[0] if len(fitting) == 1 else None
    return None


def converted_difference(size: float, unit: str, wanted: str) -> float:
    """Return a small difference, such as a standard deviation, in another unit."""
    found = readings(np.array([0.0, size, 2 * size]), unit, wanted).values()
    steps = np.array([np.diff(values) for values in found])
    if not np.allclose(steps, steps[0, 0], rtol=1e-6, atol=0):
        raise ValueError(f"is in {unit}, which has no one factor to {wanted}")
    return float(steps[-1, 0])


def _lies_within(values: FloatArray, low: float, high: float) -> bool:
    present = values[~np.isnan(values)]
    return bool(((present >= low) & (present <= high)).sum() >= _MOST_VALUES * len(present))


def _readings(values: FloatArray, source: Any, target: Any, has_pure_number: bool) -> Readings:
    """Return the readings between two of Pint's units. It raises an error if either is ``None``."""
    if source is None or target is None:
        raise ValueError
    names = (str(source), str(target))
    if any(name.startswith("delta_") for name in names):
        source, target = (f"delta_{name}" if name in _WITH_OFFSET else name for name in names)

    def convert(given: FloatArray | float) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.asarray(_registry().Quantity(given, source).to(target).magnitude)

    plain = convert(values)
    if "decibel" in names and "neper" not in names:
        amplitudes = convert(values / 2) if names[0] == "decibel" else 2 * plain
        return {"as a ratio of powers": plain, "as a ratio of amplitudes": amplitudes}
    if source != target and {str(source), str(target)} & set(_WITH_OFFSET):
        return {"as a temperature": plain, "as a difference": values * (convert(1.0) - convert(0.0)).round(12)}
    angles = _power(source, "radian") - _power(target, "radian")
    if angles and has_pure_number:
        return {"": values}
    if not angles or "[time]" not in _registry().get_dimensionality(source):
        return {"": plain}
    turns = plain / (2 * math.pi) ** angles
    if angles == _power(target, "hertz") - _power(source, "hertz"):
        return {"": turns}
    return {"counted in radians": plain, "counted in turns": turns}


def _power(unit: Any, name: str) -> float:
    """Return the power of the hertz in a unit, or that of the radian in its definition."""
    quantity = _registry().Quantity(1.0, unit)
    _, factors = (quantity.to_root_units() if name == "radian" else quantity).to_tuple()
    return sum(power for factor, power in factors if factor.endswith(name))


def _parsed(written: str) -> Any:
    """Return Pint's unit, or ``None`` if it knows none."""
    if written == PURE or (len(written) <= _LONGEST_UNIT and _PRODUCT.fullmatch(written)):
        with suppress(Exception):
            return _registry().parse_units("" if written == PURE else written)
    return None


def spelling(unit: str) -> str:
    """Return a unit as Pint would write it."""
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-").replace("**", "^").replace("·", "*")
    text = re.sub(r"\s*([*/^])\s*", r"\1", text.strip())
    text = re.sub(r"\bdeg ([CF])\b", r"deg\1", text)
    text = re.sub(r"\b([kM]?N)(m?m)\b", r"\1*\2", text)  # Pint's Nm is a count of yarn.
    text = re.sub(r"\brevs?\b", "turn", text.replace("Ohm", "ohm"))
    return re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", text)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
