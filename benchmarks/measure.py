"""Time and memory of a fit and of its predictions, in a process of its own that can be stopped."""

import ctypes
import math
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import Split

#: Fits a case, and returns the function that predicts from physical inputs.
Contender = Callable[[Split], Callable[[np.ndarray], np.ndarray]]


class Result(NamedTuple):
    """The error on fresh points, seconds to fit and to predict, and the peak megabytes that both added."""

    error: float = math.nan
    fit: float = math.nan
    predict: float = math.nan
    memory: float = math.nan


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """A call's result and its seconds."""
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def steady(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The same, but a quick call is repeated for a second, up to 7 times, and the median counts."""
    times: list[float] = []
    while sum(times) < 1 and len(times) < 7:
        result = None  # Freed before the next call.
        result, seconds = timed(function, *args)
        times.append(seconds)
    return result, statistics.median(times)


def megabytes(field: str = "VmHWM") -> float:
    """The most memory that this process has held, or with ``"VmRSS"`` what it holds now."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-6


def reset_peak() -> float:
    """Return free memory to the system and forget the peak. Gives the megabytes still held."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def isolated(function: Callable[[], Any], seconds: float) -> Any:
    """The result of a call in a forked process, or ``None`` if it ran out of time."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    worker = multiprocessing.get_context("fork").Process(target=lambda: sender.send(function()))
    worker.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    finally:
        worker.kill()
        worker.join()


def measure(contender: Contender, case: Split, points: np.ndarray | None = None, seconds: float = 120) -> Result:
    """Fit, then predict the points, by default the fresh ones. All is NaN if that takes over ``seconds``."""

    def work() -> Result:
        contender(case.miniature())(case.X[:3, :2])  # Loads the code, which is no part of the cost.
        held = reset_peak()
        predict, fitting = steady(contender, case)
        predicted, predicting = steady(predict, case.X_test if points is None else points)
        memory = megabytes() - held
        return Result(case.error(predicted if points is None else predict(case.X_test)), fitting, predicting, memory)

    return isolated(work, seconds) or Result()
