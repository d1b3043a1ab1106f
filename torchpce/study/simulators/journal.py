"""The journal of a study: one line of JSON for its design, then one for each finished run.

The first line is ``{"format": "torchpce-journal", "version": 1, "X": [[...], ...]}``. A run is
``{"row": 0, "y": ...}``, with ``"imag"`` for complex outputs, ``"names"`` for named ones and ``"error"`` if it failed.
A later line for the same row replaces an earlier one.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchpce.core.files import write_atomically

_FORMAT, _VERSION = "torchpce-journal", 1


@dataclass(frozen=True)
class Run:
    """One row's outputs, or the error that it ended in."""

    row: int
    y: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    error: str | None = None


@dataclass(frozen=True)
class Journal:
    """A design ``X``, and its finished ``runs`` by row."""

    X: np.ndarray
    runs: dict[int, Run]

    @property
    def errors(self) -> dict[int, str]:
        """The failed rows."""
        return {row: run.error for row, run in sorted(self.runs.items()) if run.error}


def read_journal(path: str | os.PathLike[str]) -> Journal:
    """What a journal holds so far. It may be read while its study runs."""
    return _parse(os.fspath(path), Path(path).read_bytes())[0]


@contextmanager
def open_journal(path: str | os.PathLike[str], X: np.ndarray) -> Iterator[tuple[Journal, IO[bytes]]]:
    """The journal of this design, made if there is none, and its file to ``record`` runs in."""
    name = os.fspath(path)
    if not os.path.exists(name) or not os.path.getsize(name):
        write_atomically(name, json.dumps({"format": _FORMAT, "version": _VERSION, "X": X.tolist()}).encode() + b"\n")
    with open(name, "r+b") as file:
        _lock(file, name)
        data = file.read()
        journal, end = _parse(name, data)
        # Another machine may round the same design's last digit differently.
        if journal.X.shape != X.shape or (np.abs(journal.X - X) > 1e-13 * np.abs(X).max(axis=0)).any():
            raise ValueError(
                f"{name} is the journal of another design, of {len(journal.X)} runs. Give this design a journal of "
                "its own, or resume that one with read_journal(path).X."
            )
        file.truncate(end)
        file.seek(end)
        file.write(b"" if data[:end].endswith(b"\n") else b"\n")
        yield journal, file


def record(file: IO[bytes], runs: Iterable[Run]) -> None:
    """Append runs, and return once they are on the disk."""
    for run in runs:
        entry: dict[str, Any] = {"row": run.row, "names": run.names, "error": run.error}
        if run.y is not None:
            entry |= {"y": run.y.real.tolist(), "imag": run.y.imag.tolist() if np.iscomplexobj(run.y) else None}
        file.write(json.dumps({key: value for key, value in entry.items() if value is not None}).encode() + b"\n")
    file.flush()
    os.fsync(file.fileno())


def _parse(name: str, data: bytes) -> tuple[Journal, int]:
    """The journal, and where its last whole record ends. A crash can leave half a record after that."""
    first, *lines = data.splitlines(keepends=True) or [b""]
    try:
        header = json.loads(first)
        version, is_journal = int(header["version"]), header["format"] == _FORMAT
        X = np.array(header["X"], dtype=float) if version == _VERSION else np.zeros((0, 0))
    except (ValueError, KeyError, TypeError):
        is_journal = False
    if not is_journal or X.ndim != 2:
        raise ValueError(f"{name} is not a torchpce journal. It was left as it is; choose another path.")
    if version != _VERSION:
        raise ValueError(f"{name} is a journal of version {version}; this torchpce reads {_VERSION}. Upgrade it.")
    runs, end = {}, len(first)
    for number, line in enumerate(lines, start=2):
        try:
            if line.strip():
                run = _run(json.loads(line), len(X))
                runs[run.row] = run
        except (ValueError, KeyError, TypeError):
            if number == len(lines) + 1:
                break
            raise ValueError(
                f"{name} is damaged in line {number}. Delete that line, and its run is repeated."
            ) from None
        end += len(line)
    return Journal(X, runs), end


def _run(entry: dict[str, Any], rows: int) -> Run:
    row = entry["row"]
    y = np.array(entry["y"], dtype=float) if "y" in entry or "error" not in entry else None
    if not (isinstance(row, int) and 0 <= row < rows):
        raise ValueError
    if y is not None and "imag" in entry:
        y = y + 1j * np.array(entry["imag"], dtype=float)
    return Run(row, y, tuple(entry["names"]) if "names" in entry else None, entry.get("error"))


def _lock(file: IO[bytes], name: str) -> None:
    """Two studies in one journal would each pay for every run. Windows and some network disks have no such lock."""
    with suppress(ImportError):
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ValueError(f"{name} is in use by another study.") from None
        except OSError:
            return
