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

    _check_jobs(n_jobs)
    items = list(items)
    if len(items) < 2 or _inside_job.get() or joblib.effective_n_jobs(n_jobs) == 1:
        return [function(item) for item in progress(items, label)]
    jobs = (joblib.delayed(_result_and_warnings)(function, item) for item in progress(items, label))
    finished = joblib.Parallel(n_jobs)(jobs)
    for _, held in finished:
        for message, category in held:
            warn(message, category)
    return [result for result, _ in finished]


def _check_jobs(n_jobs: object) -> None:
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a positive whole number, or -1 for every core; got {n_jobs!r}.")


def _result_and_warnings(function: Callable[[T], R], item: T) -> tuple[R, Held]:
    token = _inside_job.set(True)
    try:
        with held_warnings() as held:
            return function(item), held
    finally:
        _inside_job.reset(token)
