"""From named arrays to columns: a vector for each column, or a matrix ``X`` of inputs and ``Y`` of outputs."""

import posixpath
from collections import Counter

import numpy as np

from torchpce.core.errors import listing, suggest
from torchpce.inputs.inputs import default_names
from torchpce.study.tables.cells import clean
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, check_width

#: Arrays by their paths, such as ``"study/X"``. ``None`` stands for what could not be read.
Arrays = dict[str, np.ndarray | None]
#: What files call their inputs and their outputs.
INPUT_WORDS = ("x", "input", "inputs", "parameters")
OUTPUT_WORDS = ("y", "output", "outputs", "responses")
_SLASH_IN_NAME = "\0"


def path_of(group: str, name: str) -> str:
    """The path of a column whose name may hold a slash, as ``v (m/s)`` does."""
    return posixpath.join(group, name.replace("/", _SLASH_IN_NAME))


def columns_of_arrays(arrays: Arrays, source: Source) -> NumericColumns:
    """The columns of every array that has a value for each run. A matrix ``X`` has the inputs in order."""
    arrays = _with_fields_apart(arrays)
    paths = _paths_by_name(arrays, source)
    variables = {name: arrays[path] for name, path in paths.items()}
    texts = {name: cells for name, array in variables.items() if (cells := _cells(array))}
    matrices = _numeric_matrices({name: array for name, array in variables.items() if name not in texts}, bool(texts))
    check_size(sum(8.0 * matrix.size for matrix in matrices.values()))
    names = source.input_names
    varying = source.varying_names

    design = next((name for name in matrices if name.lower() in INPUT_WORDS and min(matrices[name].shape) > 1), None)
    if design is None:
        sideways = False
        lengths = Counter(max(matrix.shape) for matrix in matrices.values() if matrix.size > 1)
        lengths = lengths or Counter(map(len, texts.values()))
        runs = lengths.most_common(1)[0][0] if lengths else 1
    else:
        height, width = matrices[design].shape
        input_counts = (len(names), len(varying))
        sideways = width not in input_counts and height in input_counts
        runs = width if sideways else height

    result = NumericColumns()
    usable = {name: matrix for name, matrix in matrices.items() if runs in matrix.shape}
    texts = {name: cells for name, cells in texts.items() if len(cells) == runs}
    for name in variables:
        if name in texts:
            result.columns[name] = texts[name]
        if (matrix := usable.get(name)) is None:
            continue
        columns = matrix.T if len(matrix) == runs else matrix
        check_width(len(result.columns) + len(columns))
        is_the_only_input = name == "X" and len(varying) == 1 and name not in names
        if name == design or is_the_only_input:
            labels = _input_labels(name, len(columns), source)
            axis = "rows" if sideways else "columns"
            result.notes.append(f"The {axis} of {name} were taken as {listing(labels)}, in that order.")
        else:
            labels = _numbered_labels(name, len(columns))
        parent = posixpath.basename(posixpath.dirname(paths[name]))
        if name.lower() in OUTPUT_WORDS or (parent.lower() in OUTPUT_WORDS and name != design):
            result.outputs += labels
        repeated = result.columns.keys() & set(labels)
        if repeated:
            raise ValueError(f"Two arrays give a column {repeated.pop()}.")
        result.columns.update(zip(labels, columns.astype(float), strict=True))

    skipped = [name for name in variables if name not in usable and name not in texts]
    needed = {"y", *map(str.lower, names)}
    for name in skipped:
        if name in matrices and name.lower() in needed:
            raise ValueError(f"{name} has shape {np.asarray(variables[name]).shape}, but there are {runs} runs.")
    if source.sheet is None:
        read = set(paths.values())
        skipped = [*dict.fromkeys(path.partition("/")[0] for path in arrays if path not in read), *skipped]
    if skipped:
        result.notes.append(f"Skipped {listing(skipped)}: not one number for each run.")
    return result


def columns_of_matrix(array: np.ndarray, source: Source) -> NumericColumns:
    """The columns of a matrix that has no names."""
    matrix = _numeric_matrices({"The array": array})["The array"]
    names, notes = names_by_position(matrix.shape[1], source)
    return NumericColumns(dict(zip(names, matrix.T.astype(float), strict=True)), notes=notes)


def names_by_position(count: int, source: Source) -> tuple[list[str], list[str]]:
    """Names for columns that have none: the inputs in order, and then the outputs. And a note that says so."""
    check_width(count)
    if source.holds == "outputs":
        names = _numbered_labels("y", count)
    elif source.holds == "inputs":
        names = _input_labels("The table", count, source)
    else:
        inputs = source.input_names or default_names(count - 1)
        if count <= len(inputs):
            inputs = _input_labels("The table", count, source)
        names = inputs + _numbered_labels("y", count - len(inputs))
    return names, [f"The columns have no names, and were taken as {listing(names, 12)}, in that order."]


def _with_fields_apart(arrays: Arrays) -> Arrays:
    """A table of records is a group of its fields."""
    apart: Arrays = {}
    for path, array in arrays.items():
        if array is not None and array.dtype.names:
            apart |= {path_of(path, field): array[field] for field in array.dtype.names}
        else:
            apart[path] = array
    return apart


def _paths_by_name(arrays: Arrays, source: Source) -> dict[str, str]:
    """The arrays to read: those in the group that was named, those at the top if they make a table, or all."""
    groups = sorted({posixpath.dirname(path) for path in arrays} - {""})
    paths = list(arrays)
    if source.sheet is not None and groups:
        paths = [path for path in paths if path.startswith(f"{source.sheet.strip('/')}/")]
        if not paths:
            hint = suggest(source.sheet, groups)
            raise ValueError(f"There is no group {source.sheet!r}, only {listing(groups)}.{hint}")
    else:
        top = [path for path in paths if "/" not in path]
        filled = [path for path in top if _has_many(arrays[path])]
        has_inputs = not source.input_names or any(name in source.input_names or name.lower() == "x" for name in top)
        if len(filled) > 1 and has_inputs:
            paths = top

    by_name: dict[str, str] = {}
    for path in paths:
        name = posixpath.basename(path).replace(_SLASH_IN_NAME, "/")
        if name in by_name and _has_many(arrays[path]):
            raise ValueError(f"Several groups have an array {name}. Choose one of {listing(groups)} with --sheet.")
        by_name.setdefault(name, path)
    return by_name


def _has_many(array: np.ndarray | None) -> bool:
    return array is not None and array.size > 1


def _numeric_matrices(variables: Arrays, may_be_none: bool = False) -> dict[str, np.ndarray]:
    """The vectors and matrices of real numbers, all with two axes."""
    matrices = {}
    for name, value in variables.items():
        if value is None or value.ndim not in (1, 2) or not value.size:
            continue
        if value.dtype.kind == "c":
            raise ValueError(f"{name} is complex. Save its real and imaginary parts, or use Python.")
        if value.dtype.kind in "biuf":
            matrices[name] = value.reshape(len(value), -1)
    if not (matrices or may_be_none):
        raise ValueError("Expected matrices X and Y of numbers, or a vector for each column.")
    return matrices


def _cells(array: np.ndarray | None) -> list[str] | None:
    """The cells that a text file would have for a vector of words, truths or dates."""
    if array is None or array.dtype.kind not in "bmMOSU" or array.size < 2 or array.size not in array.shape:
        return None
    entries = array.ravel()
    if array.dtype.kind == "O" and not any(isinstance(each, str | bytes) for each in entries):
        return None
    if array.dtype.kind == "m":
        return ["" if np.isnat(each) else f"lasting {each}" for each in entries]
    return [clean(each.decode(errors="replace") if isinstance(each, bytes) else str(each)) for each in entries]


def _input_labels(name: str, count: int, source: Source) -> list[str]:
    """The names of the ``count`` columns of the inputs' matrix, which may leave out the fixed inputs."""
    if source.inputs is None:
        return default_names(count)
    for labels in (source.input_names, source.varying_names):
        if len(labels) == count:
            return labels
    raise ValueError(f"{name} has {count} columns, but there are {len(source.input_names)} inputs.")


def _numbered_labels(name: str, count: int) -> list[str]:
    if count == 1:
        return [name]
    return [f"{name}{j + 1}" for j in range(count)]
