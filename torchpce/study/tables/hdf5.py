"""HDF5 files: datasets in any groups, tables of records, and the data frames that pandas stores."""

import pickletools
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchpce.core.extras import import_extra
from torchpce.study.tables.arrays import Arrays, columns_of_arrays, path_of
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, failing_as_damaged

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_USER_BLOCK = 512


def recognises(source: Source) -> bool:
    """The signature is at the start, or after a block of the writer's own."""
    return source.signature.startswith(_SIGNATURE) or source.signature.startswith(_SIGNATURE, _USER_BLOCK)


def read(source: Source) -> NumericColumns:
    """Every dataset that has a value for each run."""
    arrays: Arrays = {}
    with opened(source.path) as file:
        found = datasets(file)
        groups = {posixpath.dirname(name) for name in found}
        frames = sorted(group for group in groups if group and "pandas_type" in file[group].attrs)
        for group in frames:
            members = {posixpath.basename(name): each for name, each in found.items() if _is_in(name, group)}
            arrays |= {path_of(group, name): column for name, column in _frame_columns(members).items()}
        for name, dataset in found.items():
            if not any(name.startswith(f"{group}/") for group in frames):
                arrays[name] = np.asarray(dataset[()])
    return columns_of_arrays(arrays, source)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """The file, for reading."""
    h5py = import_extra("h5py", "Reading HDF5, NetCDF-4 and MATLAB 7.3 files")
    with failing_as_damaged("HDF5 file"), open(path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file


def datasets(file: Any) -> dict[str, Any]:
    """The datasets by path, unread, if they fit the limit together. What lies in other files is left there."""
    found = {}

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None and not (node.external or node.is_virtual):
            found[name] = node

    file.visititems(visit)
    check_size(sum(np.prod(each.shape, dtype=float) * max(each.dtype.itemsize, 8) for each in found.values()))
    return found


def _is_in(name: str, group: str) -> bool:
    return posixpath.dirname(name) == group


def _frame_columns(members: dict[str, Any]) -> Arrays:
    """The columns of a data frame, in pandas' fixed or table layout. Text is pickled there, and stays unread."""
    columns: Arrays = {}
    if "table" in members:
        table = members["table"]
        for block in table.dtype.names[1:]:
            values = table[block].reshape(len(table), -1)
            columns |= zip(_pickled_names(table.attrs[f"{block}_kind"]), values.T, strict=True)
        order = _pickled_names(table.parent.attrs["non_index_axes"])
        return {name: columns[name] for name in order if name in columns}

    for key, items in members.items():
        if key.startswith("block") and key.endswith("_items"):
            values = members[key.replace("_items", "_values")]
            for j, name in enumerate(_texts(items)):
                columns[name] = values[:, j] if values.ndim == 2 else None
    return {name: columns[name] for name in _texts(members["axis0"])}


def _texts(dataset: Any) -> list[str]:
    return [each.decode() if isinstance(each, bytes) else str(each) for each in dataset[()]]


def _pickled_names(pickled: bytes) -> list[str]:
    """The text in a pickled list, read without running it."""
    return [argument for _, argument, _ in pickletools.genops(bytes(pickled)) if isinstance(argument, str)]
