"""MATLAB files and NumPy archives: a vector for each column, or a matrix ``X`` of inputs and ``Y`` of outputs."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import IO

import numpy as np
import scipy.io

from torchpce.core.errors import listing
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import default_names
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, check_unpacked_size, failing_as_damaged

_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def recognises(source: Source) -> bool:
    """MATLAB files of version 4 have no signature, so their name counts too."""
    if source.is_numpy_archive or source.signature.startswith(b"MATLAB 5"):
        return True
    return source.path.lower().endswith(".mat") and os.path.isfile(source.path)


def read(source: Source) -> NumericColumns:
    """The columns of every array that has a number for each run. A matrix ``X`` has the inputs in order."""
    variables = _load_numpy(source.path) if source.is_numpy_archive else _load_matlab(source.path)
    matrices = _numeric_matrices(variables)
    names = source.input_names
    varying = _varying_names(source.inputs)

    design = next((name for name in matrices if name.lower() == "x" and min(matrices[name].shape) > 1), None)
    if design is None:
        sideways = False
        lengths = Counter(max(matrix.shape) for matrix in matrices.values())
        runs, _ = lengths.most_common(1)[0]
    else:
        height, width = matrices[design].shape
        input_counts = (len(names), len(varying))
        sideways = width not in input_counts and height in input_counts
        runs = width if sideways else height

    result = NumericColumns()
    usable = {name: matrix for name, matrix in matrices.items() if runs in matrix.shape}
    for name, matrix in usable.items():
        columns = matrix.T if len(matrix) == runs else matrix
        is_the_only_input = name == "X" and len(varying) == 1 and name not in names
        if name == design or is_the_only_input:
            labels = _input_labels(name, len(columns), source.inputs)
            axis = "rows" if sideways else "columns"
            result.notes.append(f"The {axis} of {name} were taken as {listing(labels)}, in that order.")
        else:
            labels = _numbered_labels(name, len(columns))
        if name.lower() == "y":
            result.outputs += labels
        repeated = result.columns.keys() & set(labels)
        if repeated:
            raise ValueError(f"Two arrays give a column {repeated.pop()}.")
        result.columns.update(zip(labels, columns.astype(float), strict=True))

    skipped = [name for name in variables if name not in usable]
    needed = {"y", *map(str.lower, names)}
    for name in skipped:
        if name in matrices and name.lower() in needed:
            raise ValueError(f"{name} has shape {np.asarray(variables[name]).shape}, but there are {runs} runs.")
    if skipped:
        result.notes.append(f"Skipped {listing(skipped)}: not one number for each run.")
    return result


def _load_matlab(path: str) -> dict[str, object]:
    """Each variable on its own, with ``None`` for those that are no numbers: SciPy fails on MATLAB's objects."""
    with failing_as_damaged("MATLAB file of version 7 or below"), open(path, "rb") as file:
        is_version_4 = scipy.io.matlab.matfile_version(file)[0] == 0
        check_size(os.path.getsize(path))
        pieces = [("", file)] if is_version_4 else scipy.io.matlab.varmats_from_mat(file)
        variables: dict[str, object] = {}
        size = 0.0
        for name, piece in pieces:
            entries = _matlab_entries(piece, name)
            numeric = [name for name, _, kind in entries if kind in _MATLAB_NUMBERS]
            size += sum(8.0 * np.prod(shape, dtype=float) for _, shape, kind in entries if kind in _MATLAB_NUMBERS)
            check_size(size)
            loaded = scipy.io.loadmat(piece, variable_names=numeric) if numeric else {}
            variables |= {name: loaded.get(name) for name, _, _ in entries if not name.startswith("__")}
        return variables


def _matlab_entries(file: IO[bytes], name: str) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        return scipy.io.whosmat(file)
    except TypeError:  # An object has no shape.
        return [("an object" if name == "None" else name, (), "object")]


def _load_numpy(path: str) -> dict[str, object]:
    with failing_as_damaged("NumPy archive of numbers"):
        check_unpacked_size(path)
        with np.load(path, allow_pickle=False) as archive:
            return {name: _array_without_objects(archive, name) for name in archive}


def _array_without_objects(archive: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """``None`` for an array of objects, since reading it would run code."""
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return None


def _numeric_matrices(variables: Mapping[str, object]) -> dict[str, np.ndarray]:
    """The vectors and matrices of real numbers, all with two axes."""
    matrices = {}
    for name, value in variables.items():
        if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or not value.size:
            continue
        if value.dtype.kind == "c":
            raise ValueError(f"{name} is complex. Save its real and imaginary parts, or use Python.")
        if value.dtype.kind in "biuf":
            matrices[name] = value.reshape(len(value), -1)
    if not matrices:
        raise ValueError("Expected matrices X and Y of numbers, or a vector for each column.")
    return matrices


def _varying_names(inputs: Inputs | None) -> list[str]:
    if inputs is None:
        return []
    return [name for name in inputs.names if not inputs[name].is_constant]


def _input_labels(name: str, count: int, inputs: Inputs | None) -> list[str]:
    """The names of the ``count`` columns of the inputs' matrix, which may leave out the fixed inputs."""
    if inputs is None:
        return default_names(count)
    for labels in (inputs.names, _varying_names(inputs)):
        if len(labels) == count:
            return labels
    raise ValueError(f"{name} has {count} columns, but there are {len(inputs.names)} inputs.")


def _numbered_labels(name: str, count: int) -> list[str]:
    if count == 1:
        return [name]
    return [f"{name}{j + 1}" for j in range(count)]
