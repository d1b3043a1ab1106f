"""Parquet files."""

from typing import Any

import numpy as np

from torchpce.core.extras import import_extra
from torchpce.study.tables.arrays import Arrays, columns_of_arrays, path_of
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, failing_as_damaged


def recognises(source: Source) -> bool:
    """The mark is followed by a page's header, which is no text."""
    return source.signature.startswith(b"PAR1\x15")


def read(source: Source) -> NumericColumns:
    """Numbers, text, lists of numbers of one length, and a column for each field of a struct. Nulls are missing."""
    parquet = import_extra("pyarrow.parquet", "Reading Parquet files")
    with failing_as_damaged("Parquet file"), open(source.path, "rb") as file:
        metadata = parquet.read_metadata(file)
        groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(metadata.num_columns)]
        check_size(sum(max(8.0 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks))
        # Text stays a dictionary, since one long value may stand for every row.
        paths = [metadata.schema.column(j).path for j in range(metadata.num_columns)]
        table = parquet.ParquetFile(file, read_dictionary=paths).read()
        while (flat := table.flatten()).column_names != table.column_names:
            table = flat
        names = [name for name in table.column_names if not name.startswith("__index_level_")]
        arrays: Arrays = {path_of("", name): _array(table[name].combine_chunks()) for name in names}
    return columns_of_arrays(arrays, source)


def _array(column: Any) -> np.ndarray | None:
    import pyarrow

    kind = column.type
    if pyarrow.types.is_dictionary(kind):
        labels = np.array([*map(str, column.dictionary.to_pylist()), ""], dtype=object)
        return labels[column.indices.cast("int64").fill_null(-1).to_numpy()]
    if pyarrow.types.is_boolean(kind) or pyarrow.types.is_temporal(kind):
        return np.array(["" if each is None else str(each) for each in column.to_pylist()], dtype=object)
    if hasattr(kind, "value_type") and not pyarrow.types.is_map(kind):
        is_regular = not column.null_count and len(set(column.value_lengths().to_pylist())) == 1
        values = _array(column.flatten()) if is_regular else None
        return None if values is None else values.reshape(len(column), -1)
    tests = (pyarrow.types.is_integer, pyarrow.types.is_floating, pyarrow.types.is_decimal)
    if not any(test(kind) for test in tests):
        return None
    return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
