"""The file that a table comes from, and the guards that the readers of all formats share."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from torchpce.core.errors import TooLargeError, silenced
from torchpce.core.extras import MissingExtraError
from torchpce.inputs import Inputs

MOST_BYTES = 250_000_000
MOST_COLUMNS = 25_000


@dataclass(frozen=True)
class Source:
    """A plain file, with what the user said about it.

    Attributes:
        inputs: The inputs that it should hold.
        sheet: A workbook's sheet, or a group or structure of arrays.
        holds: ``"inputs"`` or ``"outputs"`` if it has only those, so that its columns need no names.
        output_names: Further names that it may hold.
        decimal: Its decimal mark, if that was declared.
    """

    path: str
    inputs: Inputs | None
    sheet: str | None
    holds: str | None = None
    output_names: tuple[str, ...] = ()
    decimal: str | None = None

    @property
    def input_names(self) -> list[str]:
        """Empty if the inputs are to be inferred."""
        return [] if self.inputs is None else self.inputs.names

    @property
    def varying_names(self) -> list[str]:
        """The inputs that need a column."""
        return [name for name in self.input_names if self.inputs is not None and not self.inputs[name].is_constant]

    @cached_property
    def signature(self) -> bytes:
        """The first bytes, as far as any format has its mark."""
        with open(self.path, "rb") as file:
            return file.read(520)

    @property
    def is_zip(self) -> bool:
        """Whether it starts like a zip archive, as xlsx and npz files do."""
        return self.signature.startswith(b"PK\x03\x04")

    @cached_property
    def is_numpy_archive(self) -> bool:
        """Whether it is a zip archive with arrays inside."""
        if not self.is_zip:
            return False
        with failing_as_damaged("xlsx workbook or NumPy archive"), zipfile.ZipFile(self.path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())


def check_size(size: float) -> None:
    """Refuse more bytes than a table may have, once unpacked."""
    if size > MOST_BYTES:
        raise TooLargeError(
            f"A table may take up to {MOST_BYTES / 1e6:.0f} MB; this takes {size / 1e6:,.0f} or more. Use some of it."
        )


def check_width(count: int) -> None:
    """Refuse more columns than a table may have."""
    if count > MOST_COLUMNS:
        raise TooLargeError(f"A table may have up to {MOST_COLUMNS:,} columns; this has {count:,}.")


def check_unpacked_size(path: str) -> None:
    """Refuse a zip archive whose members are too large together."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))


@contextmanager
def failing_as_damaged(kind: str) -> Iterator[None]:
    """Silence another library's reader, and turn any failure of it into one message about this ``kind`` of file."""
    try:
        with silenced():
            yield
    except (TooLargeError, MissingExtraError):
        raise
    except Exception:  # Each reader has a dozen ways to fail.
        raise ValueError(f"This is not a valid {kind}, or it is damaged. Save it again, or as CSV.") from None
