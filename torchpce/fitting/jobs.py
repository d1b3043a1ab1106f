"""How the work of a fit reaches an estimator's workers."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from torchpce.fitting.runs import Runs

T = TypeVar("T")
R = TypeVar("R")


class JobMap(Protocol):
    """Gives ``function`` of each item, in order, perhaps from other processes. ``label`` names the progress bar."""

    def __call__(self, function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = ...) -> list[R]: ...


def in_order(function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = "") -> list[R]:
    """A ``JobMap`` for work that is itself a job."""
    return [function(item) for item in items]
