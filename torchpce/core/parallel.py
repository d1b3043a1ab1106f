"""Independent pieces of a fit, through joblib."""

import numbers
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import TypeVar

from torchpce.core.errors import Held, held_warnings, warn
from torchpce.core.progress import progress

T = TypeVar("T")
R = TypeVar("R")

_inside_job = ContextVar("inside a job", default=False)


def map_jobs(function: Callable[[T], R], items: Iterable[T], n_jobs: int | None, label: str) -> list[R]:
    """``function`` of each item, in order. Workers' warnings reach the caller, and jobs start no jobs of their own.

    ``n_jobs`` is joblib's: ``None`` is 1 unless ``joblib.parallel_config`` says otherwise, and -1 is every core.
    """
    import joblib

    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs):
        raise ValueError(f"n_jobs must be None, a positive whole number, or -1 for every core; got {n_jobs!r}.")
    items = list(items)
    if len(items) < 2 or _inside_job.get() or joblib.effective_n_jobs(n_jobs) == 1:
        return [function(item) for item in progress(items, label)]
    finished = joblib.Parallel(n_jobs)(joblib.delayed(_job)(function, item) for item in progress(items, label))
    for _, held in finished:
        for warning in held:
            warn(*warning)
    return [result for result, _ in finished]


def _job(function: Callable[[T], R], item: T) -> tuple[R, Held]:
    token = _inside_job.set(True)
    try:
        with held_warnings() as held:
            return function(item), held
    finally:
        _inside_job.reset(token)
