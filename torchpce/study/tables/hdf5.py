"""HDF5 files: datasets in any groups, tables of records, and the data frames that pandas stores."""

import importlib
import io
import pickletools
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from torchpce.core.extras import import_extra
from torchpce.study.tables.arrays import Arrays, columns_of_arrays, path_of
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.pickled_text import pickled_text
from torchpce.study.tables.source import Source, check_size, failing_as_damaged

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_USER_BLOCK = 512


def recognises(source: Source) -> bool:
    """The signature is at the start, or after a block of the writer's own."""
    return source.signature.startswith(_SIGNATURE) or source.signature.startswith(_SIGNATURE, _USER_BLOCK)


def read(source: Source) -> NumericColumns:
    """Every dataset that has a value for each run."""
    arrays: Arrays = {}
    check_filters(source.path)
    with opened(source.path) as file:
        found = datasets(file)
        groups = {posixpath.dirname(name) for name in found}
        frames = sorted(group for group in groups if group and "pandas_type" in file[group].attrs)
        frames = [group for group in frames if "/meta/" not in group]  # Those hold the labels of categories.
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


def check_filters(path: str) -> None:
    """Refuse a file whose compression h5py lacks. hdf5plugin brings the others, if it is installed."""
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")
    h5py = import_extra("h5py", "Reading HDF5 files")
    with opened(path) as file:
        settings = [dataset.id.get_create_plist() for dataset in datasets(file).values()]
        filters = {each.get_filter(k)[::3] for each in settings for k in range(each.get_nfilters())}
    for code, name in sorted(filters):
        if not h5py.h5z.filter_avail(code):
            method = name.decode(errors="replace").partition(";")[0] or f"the filter {code}"
            raise ValueError(f"It is compressed with {method}. Run pip install hdf5plugin, or save it with gzip.")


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
    """The columns of a data frame, in pandas' fixed or table layout, each in the type that it had."""
    columns: Arrays = {}
    if "table" in members:
        table = members["table"]
        for block in table.dtype.names[1:]:
            values = _typed(table[block], table.attrs.get(f"{block}_dtype", b""))
            if (categories := table.parent.get(f"meta/{block}/meta/table")) is not None:
                labels = categories["values"]
                is_text = labels.dtype.kind == "S"
                values = np.append(labels, b"" if is_text else np.nan)[values]  # The code of a missing one is -1.
            columns |= zip(_pickled_names(table.attrs[f"{block}_kind"]), values.reshape(len(table), -1).T, strict=True)
        order = _pickled_names(table.parent.attrs["non_index_axes"])
        return {name: columns[name] for name in order if name in columns}

    for key, items in members.items():
        if key.startswith("block") and key.endswith("_items"):
            block = _fixed_block(members[key.replace("_items", "_values")])
            for j, name in enumerate(_texts(items)):
                columns[name] = None if block is None else block.reshape(-1, len(items))[:, j]
    return {name: columns[name] for name in _texts(members["axis0"])}


def _fixed_block(dataset: Any) -> np.ndarray | None:
    if dataset.dtype == object:
        return pickled_text(io.BytesIO(dataset[0].tobytes()))
    is_bits = type(dataset.id.get_type()).__name__ == "TypeBitfieldID"
    return _typed(dataset[()], b"bool" if is_bits else dataset.attrs.get("value_type", b""))


def _typed(values: np.ndarray, stated: bytes | str) -> np.ndarray:
    """Truths, dates and durations, which pandas stores as integers."""
    kind = stated.decode() if isinstance(stated, bytes) else stated
    if kind.startswith(("datetime", "timedelta")):
        return values.astype("datetime64[ns]" if kind.startswith("datetime") else "timedelta64[ns]")
    return values.astype(bool) if kind == "bool" else values


def _texts(dataset: Any) -> list[str]:
    return [each.decode() if isinstance(each, bytes) else str(each) for each in dataset[()]]


def _pickled_names(pickled: bytes) -> list[str]:
    """The text in a pickled list, read without running it."""
    return [argument for _, argument, _ in pickletools.genops(bytes(pickled)) if isinstance(argument, str)]
