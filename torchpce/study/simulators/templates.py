"""Text with placeholders, such as ``{{R1}}``, or ``{{E:10.4e}}`` for a field of fixed width."""

import codecs
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torchpce.core.errors import listing, suggest

_PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]{1,200})\}\}")
_HALF_OPEN = re.compile(r"\{\{\s*([^{}\r\n:]{1,200}?)\s*(:[^{}\r\n]{0,20})?\}(?!\})")
_WIDTH = re.compile(r"(.?[<>=^])?[-+ ]?#?0?(\d*)")
_WIDEST_FIELD = 100
_PRECISION = re.compile(r"(\.\d+)?[eEfFgG]?$")
# CalculiX and Abaqus read so many characters of a number, and drop the rest in silence.
_LONGEST_NUMBER = 20
_ENCODINGS_BY_MARK = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}

#: An input's value: a number, or the label of a category.
Value = float | int | str


@dataclass(frozen=True)
class Template:
    """A file or an argument, by the ``name`` that messages use. All but its placeholders stays, byte for byte."""

    name: str
    text: str
    encoding: str = "utf-8"

    @classmethod
    def from_file(cls, name: str, path: Path) -> Self:
        """Bytes that are not UTF-8 pass through, so any encoding of one byte for each letter works too."""
        data = path.read_bytes()
        encoding = _ENCODINGS_BY_MARK.get(data[:2], "utf-16-le" if data[1:8:2] == bytes(4) else "utf-8")
        return cls(name, data.decode(encoding, "surrogateescape"), encoding)

    def placeholders(self, known: Collection[str] = ()) -> list[str]:
        """The names that it asks for, in order."""
        return list(dict.fromkeys(name for name, _ in self.formats(known) if name))

    def formats(self, known: Collection[str]) -> list[tuple[str, str]]:
        """Each placeholder's name, and its format or nothing."""
        return [_name_and_format(match[1], known) for match in _PLACEHOLDER.finditer(self.text)]

    def check(self, typical: Mapping[str, Value]) -> None:
        """Refuse a placeholder that is no input's, that is left open, or whose format fails on ``typical`` values."""
        for match in _HALF_OPEN.finditer(self.text):
            if match[1] in typical:
                raise ValueError(f"{self._place(match)}: {match[0]} lacks a closing brace.")
        self.filled(typical)

    def filled(self, values: Mapping[str, Value]) -> str:
        """The text with the values in place. Without a format, a number has as many digits as 20 characters hold."""

        def replacement(match: re.Match[str]) -> str:
            name, style = _name_and_format(match[1], values)
            if not name:
                return match[0]
            if name not in values:
                hint = suggest(name, values)
                raise ValueError(
                    f"{self._place(match)}: {match[0]} is not an input; there are {listing(values)}.{hint}"
                )
            try:
                return _formatted(values[name], style)
            except ValueError as error:
                raise ValueError(f"{self._place(match)}: {match[0]}: {error}") from None

        return _PLACEHOLDER.sub(replacement, self.text)

    def write(self, values: Mapping[str, Value], path: Path) -> None:
        """Write the filled text."""
        path.write_bytes(self.filled(values).encode(self.encoding, "surrogateescape"))

    def _place(self, match: re.Match[str]) -> str:
        if "\n" not in self.text:
            return self.name
        line = self.text.count("\n", 0, match.start()) + 1
        return f"{self.name}, line {line}"


def _name_and_format(content: str, known: Collection[str]) -> tuple[str, str]:
    """No name for what can't be one, such as the inside of ``{{1, 2}}`` or ``{{"a": 1}}``."""
    if content.strip() in known:
        return content.strip(), ""
    name, colon, style = content.rpartition(":")
    if not colon:
        name, style = content, ""
    name = name.strip()
    is_name = name in known or name[:1].isalpha() or name.startswith("_")
    return (name, style.rstrip()) if is_name else ("", "")


def as_written(value: float, style: str) -> float:
    """The number that a program reads, where a value is written in a format."""
    precision = _PRECISION.search(style)
    return float(format(value, precision[0]) if style and precision else _plain(value))


def _plain(value: Value) -> str:
    text = str(value)
    digits = 16
    while isinstance(value, float) and len(text) > _LONGEST_NUMBER:
        digits -= 1
        text = f"{value:.{digits}e}"
    return text


def _formatted(value: Value, style: str) -> str:
    if not style:
        return _plain(value)
    prefix = _WIDTH.match(style)
    width = int(prefix[2] or 0) if prefix else 0
    try:
        if any(int(number) > _WIDEST_FIELD for number in re.findall(r"\d+", style)):
            raise ValueError
        text = format(value, style)
    except ValueError:
        raise ValueError(f"{style!r} is not a valid format for {value!r}. Use one such as 10.4e or .12g.") from None
    if width and len(text) > width:
        raise ValueError(f"{text} does not fit in {width} columns. Ask for fewer digits.")
    return text
