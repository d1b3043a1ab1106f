"""The package's errors and warnings, and the checks of plain options."""

import difflib
import math
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar, cast

T = TypeVar("T")
_PACKAGE = str(Path(__file__).parents[1])


class TorchPCEWarning(UserWarning):
    """Base of every warning that the package gives."""


class InputWarning(TorchPCEWarning):
    """The data and the declared distributions fit each other poorly."""


class ExtrapolationWarning(TorchPCEWarning):
    """A point lies outside the inputs' distribution, where the surrogate has no support from runs."""


class NumericalWarning(TorchPCEWarning):
    """A computation needed a repair, such as jitter on a matrix."""


class FitWarning(TorchPCEWarning):
    """A fit, or a statistic drawn from it, is doubtful."""


class RunWarning(TorchPCEWarning):
    """Runs of a simulator failed."""


class TooLargeError(ValueError):
    """A request would not fit in memory. Raised before anything is allocated."""


#: Warnings that were held back, as the arguments of ``warn``.
Held = list[tuple[str, type[TorchPCEWarning]]]
_held = ContextVar[Held | None]("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect the package's warnings and show none. Unlike a warning filter, this leaves other threads alone."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


_is_silenced = ContextVar("warnings are silenced", default=False)
_filter_guard = threading.Lock()
_silencers: list[object] = []


class _WhereSilenced(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_silenced.get()


class _Silenced(Warning, metaclass=_WhereSilenced):
    """As a filter's category, it matches every warning of a thread that is ``silenced``, and none of another."""


@contextmanager
def silenced() -> Iterator[None]:
    """Drop every library's warnings in this thread. With ``catch_warnings``, two threads can drop them for good."""
    token = _is_silenced.set(True)
    with _filter_guard:
        _silencers.append(token)
        if not warnings.filters or warnings.filters[0][2] is not _Silenced:
            warnings.simplefilter("ignore", _Silenced)
    try:
        yield
    finally:
        _is_silenced.reset(token)
        with _filter_guard, suppress(ValueError):
            _silencers.remove(token)
            if not _silencers:
                cast("list[object]", warnings.filters).remove(("ignore", None, _Silenced, None, 0))


def warn(message: str, category: type[TorchPCEWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def about(subject: str, function: Callable[..., T], *arguments: object) -> T:
    """Call ``function``, and put ``subject`` in front of any complaint about its arguments."""
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{subject}: {error}") from None


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the closest known word; empty if none is close."""
    spellings = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Items joined by commas, cut short after ``most``."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        expected = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {expected}; got {value!r}.{suggest(value, choices)}")
    return value


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def check_number(name: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    """Return ``value`` as a finite float, greater than ``above`` and no less than ``least``."""
    try:
        if isinstance(value, (str, bytes, bool)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number; got {value!r}.") from None
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite; got {number}.")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}; got {number:g}.")
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least:g}; got {number:g}.")
    return number


def check_level(level: object) -> float:
    """Return the probability that an interval should hold."""
    value = check_number("level", level)
    if not 0 < value < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {value:g}.")
    return value
