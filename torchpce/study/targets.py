"""The files that a command writes. It replaces only an earlier result of the same kind, and checks before its work."""

import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

_ENDS = 4096


@dataclass(frozen=True)
class Kind:
    """A kind of result: its ``noun``, with the article, and whether the file at a path ``is_one``."""

    noun: str
    is_one: Callable[[str], bool]


def file_ends(path: str) -> tuple[bytes, bytes]:
    """The first and the last few thousand bytes."""
    with open(path, "rb") as file:
        start = file.read(_ENDS)
        file.seek(max(os.path.getsize(path) - _ENDS, 0))
        return start, file.read()


def is_model(path: str) -> bool:
    """Whether a file is one of our models, of any version. Nothing in it is loaded."""
    if not os.path.isfile(path):
        return False
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # A damaged archive has many ways to fail.
        name = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
        with archive.open(name) as record:
            return b"torchpce-model" in record.read(_ENDS)
    return False


def _is_report(path: str) -> bool:
    start, end = file_ends(path)
    return start.startswith(b"<!doctype html>") and b"Made by torchpce" in end


def _is_export(path: str) -> bool:
    """Source has our first line. An ONNX file starts with its version and its producer."""
    start, _ = file_ends(path)
    return start.lstrip(b"#/ ").startswith(b"A surrogate that torchpce exported.") or start[2:12] == b"\x12\x08torchpce"


EXPORT = Kind("an export", _is_export)
MODEL = Kind("a model", is_model)
REPORT = Kind("a report", _is_report)
#: A design's file often gains the outputs later, and then holds all that the runs cost. So none is ever replaced.
NEW_FILE = Kind("", lambda path: False)


def check_targets(targets: Sequence[tuple[str | None, Kind]], sources: Sequence[str | None] = ()) -> None:
    """That each file can be written, is not being read, and would replace nothing of another kind."""
    taken = {os.path.realpath(path) for path in sources if path}
    for path, kind in targets:
        if not path:
            continue
        real = os.path.realpath(path)
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            continue  # A device or a pipe.
        if real in taken:
            raise ValueError(f"{path} is named twice in this command, and would be overwritten. Choose another name.")
        if os.path.isdir(real) or not os.access(os.path.dirname(real), os.W_OK):
            raise ValueError(f"{path} can't be written: it is a folder, or its folder is missing or read-only.")
        if os.path.isfile(real) and os.path.getsize(real) and not kind.is_one(real):
            reason = f", and is not {kind.noun} that torchpce wrote" if kind.noun else ""
            raise ValueError(f"{path} exists{reason}. Choose another name, or delete it first.")
        taken.add(real)
