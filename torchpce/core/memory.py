"""Refusing what would not fit in memory, and cutting work into pieces that do."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError

#: Numbers in one piece of chunked work: 2 MB of float64, about the size of a core's cache.
CHUNK = 2**18


def memory_limit() -> float:
    """Bytes that one request may take: ``TORCHPCE_MAX_MEMORY_GB``, or a quarter of the memory that we may use."""
    setting = os.environ.get("TORCHPCE_MAX_MEMORY_GB")
    if setting:
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(f"TORCHPCE_MAX_MEMORY_GB must be a number; got {setting!r}.") from None
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return 4e9
    return min(machine, container_limit()) / 4


@cache
def container_limit(root: str = "/") -> float:
    """The least limit in bytes on this process's control group and those above it, as in Docker or a Slurm job."""
    limits = [math.inf]
    for line in _text(Path(root, "proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # Versions 1 and 2.
        own = Path(group.lstrip("/"))
        texts = [_text(Path(root, "sys/fs/cgroup", folder, each, name)).strip() for each in (own, *own.parents)]
        limits += [float(text) for text in texts if text.isdigit()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise ``TooLargeError`` unless this many 8-byte numbers fit within the limit."""
    limit = memory_limit()
    if 8 * numbers > limit:
        raise TooLargeError(
            f"{what} would take {8e-9 * numbers:.3g} GB; the limit is {1e-9 * limit:.3g} GB. {remedy} "
            "TORCHPCE_MAX_MEMORY_GB moves the limit."
        )


def cache_size(like: Tensor) -> int:
    """Numbers in one piece of work on a tensor's device. Each thread has a cache, and a GPU wants large pieces."""
    if like.device.type == "cpu":
        return CHUNK * torch.get_num_threads()
    return CHUNK * 32


def chunks(count: int, width: int, budget: int = CHUNK, least: int = 1) -> Iterator[slice]:
    """Slices that cover ``count`` rows of ``width`` numbers, about ``budget`` numbers at a time."""
    step = max(least, budget // max(width, 1))
    starts = range(0, max(count, 1), step)  # No rows still give one slice, so that the result has its shape.
    return (slice(start, min(start + step, count)) for start in starts)


def row_blocks(x: Tensor, size: int) -> list[Tensor]:
    """Return blocks of so many rows. ``Tensor.split`` does the same, but not on every device."""
    return [x[rows] for rows in chunks(len(x), 1, size)]
