"""Running a program so that nothing of it outlives its run."""

import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_GUARD = str(Path(__file__).with_name("guard.py"))
_MARK = "TORCHPCE_RUN"
_POLL_SECONDS = 0.1


def run_program(
    command: Sequence[str], folder: Path, logs: tuple[Path, Path], timeout: float | None, is_stopped: Callable[[], bool]
) -> str | None:
    """Run it in a folder, without a shell. Returns what went wrong, if anything did.

    Args:
        command: The program and its arguments.
        folder: Where it runs.
        logs: The files for its standard output and its standard error.
        timeout: The seconds after which it is ended, with every process that it started.
        is_stopped: Ends it too, once it is true.
    """
    deadline = time.monotonic() + (timeout or float("inf"))
    mark = uuid.uuid4().hex
    with _guard(mark) as guard, open(logs[0], "wb") as stdout, open(logs[1], "wb") as stderr:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | {_MARK: mark},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                process_group=None if guard is None else guard.pid,
            )
        except OSError as error:
            return f"{command[0]} could not be started: {error.strerror}"
        try:
            while time.monotonic() < deadline and not is_stopped():
                with suppress(subprocess.TimeoutExpired):
                    return _failure_of(process.wait(_POLL_SECONDS))
            return "It was stopped" if is_stopped() else f"It did not end within {timeout:g} s"
        finally:
            if guard is not None:
                guard.communicate(b"" if process.poll() is None else b"ended")
            _end(process)


@contextmanager
def _guard(mark: str) -> Iterator[subprocess.Popen[bytes] | None]:
    """The leader of a new group, which ends a run's processes when its input closes. Windows has no groups."""
    if sys.platform == "win32":
        yield None
        return
    with subprocess.Popen([sys.executable, "-I", "-S", _GUARD, mark], stdin=subprocess.PIPE, process_group=0) as guard:
        try:
            yield guard
        finally:  # The program may have ended the guard, and not its whole group.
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
