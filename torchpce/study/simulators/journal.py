"""The journal of a study: one line of JSON for its design, then one for each finished run.

The first line is ``{"format": "torchpce-journal", "version": 1, "X": [[...], ...]}``. A run is
``{"row": 0, "y": ...}``, with ``"imag"`` for complex outputs, ``"names"`` for named ones, ``"error"`` if it failed,
and ``"folder"`` for a program's. A later line for the same row replaces an earlier one.
NaN is ``null``, and infinity ``"inf"`` or ``"-inf"``.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from torchpce.study.simulators.locks import locked

if TYPE_CHECKING:  # Workers import this file, and should not need torch.
    from torchpce.core.arrays import FloatArray

_FORMAT = "torchpce-journal"
_VERSION = 1


@dataclass(frozen=True)
class Run:
    """One row's outputs, or the error that it ended in. A program's run also has the name of its ``folder``."""

    row: int
    y: FloatArray | None = None
    names: tuple[str, ...] | None = None
    error: str | None = None
    folder: str | None = None


@dataclass(frozen=True)
class Journal:
    """An ``(n, d)`` design ``X``, and its finished ``runs`` by row."""

    X: FloatArray
    runs: dict[int, Run]

    @property
    def errors(self) -> dict[int, str]:
        """The failed rows."""
        return {row: run.error for row, run in sorted(self.runs.items()) if run.error}


def read_journal(path: str | os.PathLike[str]) -> Journal:
    """What a journal holds so far. It may be read while its study runs.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> y = tp.evaluate(sum, np.array([[1.0, 2.0], [3.0, 4.0]]), journal="runs.jsonl")
        >>> journal = tp.read_journal("runs.jsonl")
        >>> len(journal.runs), len(journal.errors)
        (2, 0)
    """
    journal, _ = _parse(os.fspath(path), Path(path).read_bytes())
    return journal


def batch_path(folder: str | os.PathLike[str], number: int) -> Path:
    """The journal of one batch of a study, counted from 0."""
    return Path(folder) / f"batch-{number:03}.jsonl"


def has_design(path: str | os.PathLike[str]) -> bool:
    """Whether a journal exists, with the whole of its first line."""
    if not os.path.exists(path):
        return False
    with open(path, "rb") as file:
        return file.readline().rstrip().endswith(b"}")


@contextmanager
def open_journal(path: str | os.PathLike[str], X: FloatArray) -> Iterator[tuple[Journal, IO[bytes]]]:
    """The journal of this design, made if there is none, and its file to ``record`` runs in."""
    name = os.fspath(path)
    header = _json_line({"format": _FORMAT, "version": _VERSION, "X": X.tolist()})
    with locked(name), open(name, "r+b") as file:
        data = file.read()
        if header.startswith(data) and data != header:  # It is new, or a crash cut its first line short.
            file.write(header[len(data) :])
            record(file, [])
            data = header
        journal, end = _parse(name, data)
        if not _is_same_design(journal.X, X):
            raise ValueError(
                f"{name} is the journal of another design, of {len(journal.X)} runs. Give this design a journal of "
                "its own, or resume that one with read_journal(path).X."
            )
        file.truncate(end)
        file.seek(end)
        if not data[:end].endswith(b"\n"):
            file.write(b"\n")
        yield journal, file


def record(file: IO[bytes], runs: Iterable[Run]) -> None:
    """Append runs, and return once they are on the disk."""
    for run in runs:
        file.write(_json_line(_entry_from_run(run)))
    file.flush()
    os.fsync(file.fileno())


def _json_line(entry: dict[str, object]) -> bytes:
    return json.dumps(entry, allow_nan=False).encode() + b"\n"


def _is_same_design(stored: FloatArray, X: FloatArray) -> bool:
    """Another machine may round the same design's last digit differently."""
    if stored.shape != X.shape:
        return False
    tolerance = 1e-13 * np.abs(X).max(axis=0)
    return not (np.abs(stored - X) > tolerance).any()


def _parse(name: str, data: bytes) -> tuple[Journal, int]:
    """The journal, and where its last whole record ends. A crash can leave half a record after that."""
    lines = data.splitlines(keepends=True) or [b""]
    X = _design_from_header(name, lines[0])
    runs = {}
    end = len(lines[0])
    for number, line in enumerate(lines[1:], start=2):
        try:
            if line.strip():
                run = _run_from_entry(json.loads(line), len(X))
                runs[run.row] = run
        except (ValueError, KeyError, TypeError):
            if number == len(lines):
                break
            raise ValueError(
                f"{name} is damaged in line {number}. Delete that line, and its run is repeated."
            ) from None
        end += len(line)
    return Journal(X, runs), end


def _design_from_header(name: str, line: bytes) -> FloatArray:
    not_a_journal = ValueError(f"{name} is not a torchpce journal. It was left as it is; choose another path.")
    try:
        header = json.loads(line)
        version = int(header["version"])
        is_journal = header["format"] == _FORMAT
        X = np.array(header["X"], dtype=float) if version == _VERSION else None
    except (ValueError, KeyError, TypeError):
        raise not_a_journal from None
    if not is_journal:
        raise not_a_journal
    if X is None:
        raise ValueError(f"{name} is a journal of version {version}; this torchpce reads {_VERSION}. Upgrade it.")
    if X.ndim != 2:
        raise not_a_journal
    return X


def _entry_from_run(run: Run) -> dict[str, object]:
    entry: dict[str, object] = {"row": run.row}
    if run.names is not None:
        entry["names"] = run.names
    if run.error is not None:
        entry["error"] = run.error
    if run.folder is not None:
        entry["folder"] = run.folder
    if run.y is not None:
        entry["y"] = _json_numbers(run.y.real)
        if np.iscomplexobj(run.y):
            entry["imag"] = _json_numbers(run.y.imag)
    return entry


def _json_numbers(values: FloatArray) -> object:
    """JSON has neither NaN nor infinity. NumPy reads these back as such."""
    plain = values.astype(object)
    plain[np.isnan(values)] = None
    plain[values == np.inf] = "inf"
    plain[values == -np.inf] = "-inf"
    return plain.tolist()


def _run_from_entry(entry: dict[str, Any], row_count: int) -> Run:
    row = entry["row"]
    if not (isinstance(row, int) and 0 <= row < row_count):
        raise ValueError
    y = None
    if "y" in entry or "error" not in entry:  # Only a failed run may lack its outputs.
        y = np.array(entry["y"], dtype=float)
        if "imag" in entry:
            y = y + 1j * np.array(entry["imag"], dtype=float)
    names = tuple(entry["names"]) if "names" in entry else None
    return Run(row, y, names, entry.get("error"), entry.get("folder"))
