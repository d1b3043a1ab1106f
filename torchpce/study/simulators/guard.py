"""A script that leads a run's process group, and ends the run's processes once its input closes.

That happens too if whoever started it is killed. A program may begin groups of its own, as GNU timeout does, so on
Linux a run's processes are also known by their parents, and by the mark in their environment that is the argument.
A run that ended by itself sends a byte first. Then a daemon that it started in a session of its own stays.
"""

import os
import signal
import sys
from contextlib import suppress


def _processes() -> dict[int, list[int]]:
    """Return each process's parent, group and session."""
    found = {}
    for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
        if name.isdigit() and (status := _read(int(name), "stat")):
            found[int(name)] = [int(field) for field in status.rpartition(b")")[2].split()[1:4]]
    return found


def _read(process: int, name: str) -> bytes:
    try:
        with open(f"/proc/{process}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


def _end_processes(mark: bytes, spares_daemons: bool) -> None:
    own = os.getpid()
    processes = {pid: each for pid, each in _processes().items() if not spares_daemons or each[2] == os.getsid(0)}
    ours = {pid for pid, (_, group, _) in processes.items() if group == own or mark in _read(pid, "environ")}
    while children := {pid for pid, (parent, _, _) in processes.items() if parent in ours} - ours:
        ours |= children
    for pid in ours - {own}:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    has_ended = bool(os.read(0, 1))
    try:
        for _ in range(1 if has_ended else 2):  # One may have been started in between.
            _end_processes(sys.argv[1].encode(), has_ended)
    finally:
        os.killpg(0, signal.SIGKILL)
