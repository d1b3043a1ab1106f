"""The formats of tables, one in each file.

A format's file defines ``recognises(source) -> bool`` and ``read(source)``, which returns a ``Grid`` of text, in which
the table is still to be found, or ``NumericColumns``.
"""

import importlib

from torchpce.study.tables.contents import Grid, NumericColumns
from torchpce.study.tables.source import Source

#: The formats' files. The first that recognises a source reads it, and the last recognises anything.
FORMATS = (
    "refused",
    "workbooks",
    "numpy_files",
    "matlab",
    "netcdf",
    "hdf5",
    "parquet",
    "delimited",
)


def read_contents(source: Source) -> Grid | NumericColumns:
    """What a file holds. Its format is told from its content, since names are often wrong."""
    readers = (importlib.import_module(f"torchpce.study.tables.{name}") for name in FORMATS)
    reader = next(reader for reader in readers if reader.recognises(source))
    return reader.read(source)
