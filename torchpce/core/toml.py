"""Reading and writing the TOML files that people edit."""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from torchpce.core.decode import read_text
from torchpce.core.errors import suggest


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A file's content, in any usual encoding."""
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"Not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point, as in 0.5. "
            "Text with a backslash needs 'single quotes'."
        ) from None


def with_lowercase_keys(table: dict[str, Any]) -> dict[str, Any]:
    """A table whose keys may have been written in any letter case."""
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError(f"A key appears twice, in different letter case, among {', '.join(table)}.")
    return lowered


def check_keys(keys: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse a key that is not known."""
    for key in keys:
        if key not in known:
            raise ValueError(f"Unknown key {key!r}; expected {', '.join(known)}.{suggest(key, known)}")


def toml_key(name: str) -> str:
    """A name as a key, quoted where it has to be."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def toml_value(value: object) -> str:
    """Text, a number or a list of those. JSON writes them as TOML does, but for two cases."""
    if isinstance(value, float):
        return repr(float(value))  # Infinity too.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
