"""What a program printed, in bounded memory however much that is."""

import os
import re
from pathlib import Path
from typing import IO

from torchpce.core.decode import read_text

_BLOCK = 2**22
# A match may reach this far across the border of a block.
_MARGIN = 2**16
_KEPT_BYTES = 2**20
_TAIL_BYTES = 400
_TAIL_LINES = 5


def last_match(pattern: re.Pattern[str], path: Path) -> re.Match[str] | None:
    """The last place where a pattern matches. Solvers print their result after their iterations."""
    end = path.stat().st_size
    with open(path, "rb") as file:
        is_utf16 = file.read(2) in (b"\xff\xfe", b"\xfe\xff")
        if is_utf16 and end <= _BLOCK:
            return next(reversed(list(pattern.finditer(read_text(path)))), None)
        while end > 0:
            start = max(end - _BLOCK, 0)
            file.seek(max(start - _MARGIN, 0))
            before = _read_text(file, start - file.tell())
            block = _read_text(file, end - start)
            text = before + block + _read_text(file, _MARGIN)
            last = None
            for match in pattern.finditer(text):
                if len(before) <= match.start() < len(before) + len(block):
                    last = match
            if last is not None:
                return last
            end = start
    return None


def last_lines(path: Path) -> list[str]:
    """The end of a log, as a few short lines of printable text."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        lines = _read_text(file, _TAIL_BYTES).splitlines()
    printable = ("".join(letter if letter.isprintable() else " " for letter in line) for line in lines)
    return [" ".join(line.split()) for line in printable if line.strip()][-_TAIL_LINES:]


def shorten(path: Path) -> None:
    """Keep only the first and the last megabyte of a log."""
    size = path.stat().st_size
    if size <= 3 * _KEPT_BYTES:
        return
    with open(path, "r+b") as file:
        file.seek(-_KEPT_BYTES, os.SEEK_END)
        end = file.read()
        file.seek(_KEPT_BYTES)
        file.write(f"\n[{size - 2 * _KEPT_BYTES:,} bytes were left out here.]\n".encode() + end)
        file.truncate()


def _read_text(file: IO[bytes], count: int) -> str:
    return file.read(count).decode(errors="replace").replace("\r\n", "\n")
