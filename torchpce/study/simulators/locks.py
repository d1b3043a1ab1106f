"""A lock on a file that holds against other threads and other processes, and ends when its holder does."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

if sys.platform != "win32":
    import fcntl

_guard = threading.Lock()
# The descriptor that holds each file's lock, by device and inode.
_held: dict[tuple[int, int], int] = {}


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Hold a file, which is made if there is none. On Windows and some network disks only threads are kept out."""
    in_use = ValueError(f"{path} is in use by another study.")
    with _guard:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        status = os.fstat(descriptor)
        identity = (status.st_dev, status.st_ino)
        if identity in _held or not _try_lock(descriptor):
            os.close(descriptor)
            raise in_use
        _held[identity] = descriptor
    try:
        yield
    finally:
        with _guard:
            if _held.pop(identity, None) is not None:
                os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    """Unlike ``lockf``, ``flock`` belongs to this descriptor, so that closing another does not drop it."""
    if sys.platform != "win32":
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                return False
    return True


def _let_go_in_child() -> None:
    """A forked worker would keep the locks after its study had been killed."""
    while _held:
        os.close(_held.popitem()[1])
    _guard.release()


if sys.platform != "win32":
    os.register_at_fork(before=_guard.acquire, after_in_parent=_guard.release, after_in_child=_let_go_in_child)
