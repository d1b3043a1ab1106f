"""NumPy's files: an ``.npz`` archive of named arrays, or one array in an ``.npy`` file."""

from typing import Any

import numpy as np

from torchpce.study.tables.arrays import columns_of_arrays, columns_of_matrix
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.pickled_text import pickled_text
from torchpce.study.tables.source import Source, check_size, check_unpacked_size, failing_as_damaged


def recognises(source: Source) -> bool:
    """Either kind."""
    return source.is_numpy_archive or source.signature.startswith(b"\x93NUMPY")


def read(source: Source) -> NumericColumns:
    """A lone array has named fields, or else the inputs in its first columns."""
    if source.is_numpy_archive:
        with failing_as_damaged("NumPy archive of numbers"):
            check_unpacked_size(source.path)
            with np.load(source.path, allow_pickle=False) as archive:
                arrays = {name: _array_without_objects(archive, name) for name in archive}
        return columns_of_arrays(arrays, source)

    if b"'|O'" in source.signature:
        raise ValueError("This NumPy file holds Python objects, which can run code when they are read. Save numbers.")
    with failing_as_damaged("NumPy file"):
        mapped = np.load(source.path, mmap_mode="r", allow_pickle=False)  # Its header may claim any size.
        check_size(8.0 * mapped.size)
        array = np.array(mapped)
    return columns_of_arrays({"table": array}, source) if array.dtype.names else columns_of_matrix(array, source)


def _array_without_objects(archive: Any, name: str) -> np.ndarray | None:
    """Of an array of objects only the text is read, since reading the objects would run code."""
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    with archive.zip.open(f"{name}.npy") as member:
        major, _ = np.lib.format.read_magic(member)
        member.read(int.from_bytes(member.read(2 if major == 1 else 4), "little"))
        return pickled_text(member)
