"""Standard input, pipes and compressed files, as plain files that can be read more than once."""

import bz2
import gzip
import lzma
import os
import stat
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from torchpce.core.errors import listing
from torchpce.study.tables.source import check_size, failing_as_damaged

#: The path that stands for standard input.
STANDARD_INPUT = "-"
_OPENERS: dict[bytes, Callable[[str], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_BLOCK = 2**20


@contextmanager
def plain_file(path: str) -> Iterator[str]:
    """The path itself, or that of an unpacked copy. Copying stops as soon as the table is too large."""
    with ExitStack() as stack:

        def temporary(name: str) -> str:
            return os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), name)

        if path == STANDARD_INPUT:
            path = _copy(sys.stdin.buffer, temporary("table"))
        elif not stat.S_ISREG(os.stat(path).st_mode):
            path = _copy(stack.enter_context(open(path, "rb")), temporary("table"))
        check_size(os.path.getsize(path))
        packed = _packed_stream(path, stack)
        if packed is not None:
            target = temporary(Path(path).stem)
            with failing_as_damaged("compressed file"):
                path = _copy(packed, target)
        yield path


def _packed_stream(path: str, stack: ExitStack) -> IO[bytes] | None:
    """The content of a compressed file, or of the only file in a zip archive."""
    with open(path, "rb") as file:
        start = file.read(8)
    for signature, opener in _OPENERS.items():
        if start.startswith(signature):
            return stack.enter_context(opener(path))
    if not (start.startswith(b"PK") and zipfile.is_zipfile(path)):
        return None

    with failing_as_damaged("zip archive"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if any(name.endswith((".npy", ".xml", "data.pkl")) for name in names):  # A format of its own.
            return None
        if len(names) == 1:
            return stack.enter_context(archive.open(names[0]))
    raise ValueError(f"This zip archive holds {listing(names) or 'nothing'}. Unpack it, and name one file.")


def _copy(stream: IO[bytes], path: str) -> str:
    with open(path, "wb") as file:
        while block := stream.read(_BLOCK):
            check_size(file.tell() + len(block))
            file.write(block)
    return path
