"""Running a program so that nothing of it outlives its run."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

# It leads the program's process group, and ends the group when its input closes, as that does if we are killed.
_GUARD = "import os; os.read(0, 1); os.killpg(0, 9)"
_POLL_SECONDS = 0.1


def run_program(
    command: Sequence[str], folder: Path, logs: tuple[Path, Path], timeout: float | None, stopped: threading.Event
) -> str | None:
    """Run it in a folder, without a shell. Returns what went wrong, if anything did.

    Args:
        command: The program and its arguments.
        folder: Where it runs.
        logs: The files for its standard output and its standard error.
        timeout: The seconds after which it is ended, with every process that it started.
        stopped: Ends it too, once it is set.
    """
    deadline = time.monotonic() + (timeout or float("inf"))
    with _process_group() as group, open(logs[0], "wb") as stdout, open(logs[1], "wb") as stderr:
        try:
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, process_group=group
            )
        except OSError as error:
            return f"{command[0]} could not be started: {error.strerror}"
        try:
            while time.monotonic() < deadline and not stopped.is_set():
                with suppress(subprocess.TimeoutExpired):
                    return _failure_of(process.wait(_POLL_SECONDS))
            return "It was stopped" if stopped.is_set() else f"It did not end within {timeout:g} s"
        finally:
            _end(process)


@contextmanager
def _process_group() -> Iterator[int | None]:
    """A new group, whose processes are all killed on leaving. Windows has none."""
    if sys.platform == "win32":
        yield None
        return
    with subprocess.Popen([sys.executable, "-I", "-S", "-c", _GUARD], stdin=subprocess.PIPE, process_group=0) as guard:
        try:
            yield guard.pid
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(guard.pid, signal.SIGKILL)


def _end(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is not None:
        return
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):  # It may have begun a group of its own.
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _failure_of(status: int) -> str | None:
    if status < 0:
        return f"It was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"It ended with status {status}" if status else None
