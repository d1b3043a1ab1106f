"""Messages in the terms of whoever reads them: calls and rows in Python, flags and lines on the command line."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torchpce.core.errors import listing

#: From rows, counted from 0, to a noun for one of them and their numbers in the user's file.
RowNames = Callable[[Sequence[int]], tuple[str, Sequence[int]]]

_row_names = ContextVar[RowNames | None]("row names on the command line", default=None)


@contextmanager
def command_line_wording(row_names: RowNames) -> Iterator[None]:
    """Word the messages that are made within for the command line."""
    token = _row_names.set(row_names)
    try:
        yield
    finally:
        _row_names.reset(token)


def remedy(*, python: str, command: str) -> str:
    """The one of two sentences that suits the reader."""
    return python if _row_names.get() is None else command


def rows_in_words(rows: Sequence[int]) -> str:
    """Such as "rows 7, 19, 33", or the lines of a file that hold those."""
    row_names = _row_names.get()
    noun, numbers = ("row", rows) if row_names is None else row_names(rows)
    return f"{noun}{'s' if len(rows) > 1 else ''} {listing(numbers, 10)}"
