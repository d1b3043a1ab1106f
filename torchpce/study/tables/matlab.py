"""MATLAB's files. Version 7.3 is HDF5 with a text in front."""

import io
import struct
import zlib
from typing import IO, Any

import numpy as np
import scipy.io

from torchpce.core.errors import listing
from torchpce.study.tables import hdf5
from torchpce.study.tables.arrays import Arrays, columns_of_arrays
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, failing_as_damaged

_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_HEADER_BYTES = 128
_COMPRESSED = 15
_DEEPEST_STRUCTURE = 4


def recognises(source: Source) -> bool:
    """Files of version 4 have no signature, so their name counts too."""
    if source.signature.startswith((b"MATLAB 5", b"MATLAB 7.3")):
        return True
    return source.path.lower().endswith(".mat") and not hdf5.recognises(source)


def read(source: Source) -> NumericColumns:
    """The variables of numbers, truths or words, and the fields of structures."""
    arrays = _load_hdf5(source.path) if hdf5.recognises(source) else _load_classic(source.path)
    if arrays and all(array is None or array.dtype.kind in "OU" for array in arrays.values()):
        raise ValueError(
            f"This MATLAB file holds only objects, cells or text ({listing(arrays)}), which only MATLAB can read. "
            "Export a table with writetable, or save matrices X and Y."
        )
    return columns_of_arrays(arrays, source)


def _load_hdf5(path: str) -> Arrays:
    """MATLAB stores columns first, so every array comes transposed."""
    arrays: Arrays = {}
    with hdf5.opened(path) as file:
        for name, dataset in hdf5.datasets(file).items():
            if name.startswith("#"):  # The contents of cells and objects.
                continue
            kind = np.bytes_(dataset.attrs.get("MATLAB_class", b"")).decode()
            if kind == "cell":
                arrays[name] = _words([_hdf5_text(file[reference]) for reference in dataset[()].ravel()])
            elif kind not in _NUMBERS or "MATLAB_empty" in dataset.attrs:
                arrays[name] = None
            elif kind == "logical":
                arrays[name] = dataset[()].T.astype(bool)
            elif dataset.dtype.names == ("real", "imag"):
                arrays[name] = (dataset["real"] + 1j * dataset["imag"]).T
            else:
                arrays[name] = dataset[()].T
    return arrays


def _hdf5_text(dataset: Any) -> str | None:
    if np.bytes_(dataset.attrs.get("MATLAB_class", b"")) != b"char":
        return None
    return "" if "MATLAB_empty" in dataset.attrs else dataset[()].astype("<u2").tobytes().decode("utf-16-le")


def _words(entries: list[str | None]) -> np.ndarray | None:
    """The entries of a cell array, if they are all text."""
    return None if None in entries else np.array(entries, dtype=object)


def _load_classic(path: str) -> Arrays:
    """Each variable on its own, with ``None`` for those that are no numbers: SciPy fails on MATLAB's objects."""
    with failing_as_damaged("MATLAB file"), open(path, "rb") as file:
        is_version_4 = scipy.io.matlab.matfile_version(file)[0] == 0
        pieces = [("", file)] if is_version_4 else scipy.io.matlab.varmats_from_mat(file)
        arrays: Arrays = {}
        size = 0.0
        for piece_name, piece in pieces:
            for name, shape, kind in _entries(piece, piece_name):
                if name.startswith("__"):
                    continue
                if kind not in (*_NUMBERS, "struct", "cell", "char"):
                    arrays[name] = None
                    continue
                size += _unpacked_bytes(piece) if kind in ("struct", "cell") else 8.0 * np.prod(shape, dtype=float)
                check_size(size)
                arrays |= _leaves(name, scipy.io.loadmat(piece, variable_names=[name])[name], depth=0)
                if kind in ("logical", "struct"):  # Only this way shows truths, but it drops imaginary parts.
                    typed = _leaves(name, scipy.io.loadmat(piece, variable_names=[name], mat_dtype=True)[name], depth=0)
                    arrays |= {path: each for path, each in typed.items() if each is not None and each.dtype == bool}
        return arrays


def _entries(file: IO[bytes], name: str) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        return scipy.io.whosmat(file)
    except TypeError:  # An object has no shape.
        return [("an object" if name == "None" else name, (), "object")]


def _unpacked_bytes(piece: IO[bytes]) -> int:
    """The size that a file's first variable states for itself."""
    piece.seek(0, io.SEEK_SET)
    start = piece.read(4096)
    tag = ("<" if start[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">") + "II"
    kind, size = struct.unpack_from(tag, start, _HEADER_BYTES)
    if kind == _COMPRESSED:
        _, size = struct.unpack(tag, zlib.decompressobj().decompress(start[_HEADER_BYTES + 8 :], 8))
    return int(size)


def _leaves(name: str, value: object, depth: int) -> Arrays:
    """The arrays in a variable, by their paths. An array of structures has one for each run."""
    if type(value) is not np.ndarray or depth > _DEEPEST_STRUCTURE:
        return {name: None}
    if value.dtype == object:
        return {name: _stacked(value.ravel()) if all(map(_is_text, value.flat)) else None}
    if not value.dtype.names:
        return {name: value if value.dtype.kind in "biufcU" else None}
    arrays: Arrays = {}
    for field in value.dtype.names:
        entries = value[field].ravel()
        if len(entries) == 1:
            arrays |= _leaves(f"{name}/{field}", entries[0], depth + 1)
        else:
            arrays[f"{name}/{field}"] = _stacked(entries)
    return arrays


def _stacked(entries: np.ndarray) -> np.ndarray | None:
    """A row for each entry, if all are text, or numeric and of one size."""
    if all(map(_is_text, entries)):
        return _words(["".join(entry.ravel()) for entry in entries])
    are_numbers = all(type(entry) is np.ndarray and entry.dtype.kind in "biufc" for entry in entries)
    if not are_numbers or len({entry.size for entry in entries}) != 1:
        return None
    return np.stack([entry.ravel() for entry in entries])


def _is_text(entry: object) -> bool:
    return type(entry) is np.ndarray and entry.dtype.kind == "U"
