"""Text files as people save them."""

import codecs
import os
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text with ``\\n`` line ends.

    A byte-order mark decides the encoding. Without one the text is UTF-16 if it holds zero bytes, then
    UTF-8, then Windows-1252. The last guess can garble letters in names, but never a number.
    """
    data = Path(path).read_bytes()
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise ValueError("This is not a text file, or it is damaged. Save it again as UTF-8 text.")


def _likely_encodings(data: bytes) -> list[str]:
    """The encodings to try, in order."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:64]
    if 0 not in head:
        return ["utf-8", "cp1252", "latin-1"]
    # In UTF-16, the high byte of a digit or a Latin letter is zero.
    high_byte_first = head[0::2].count(0) > head[1::2].count(0)
    return ["utf-16-be" if high_byte_first else "utf-16-le"]
