"""NetCDF files: a variable for each column, or for each series of columns."""

from collections import Counter
from typing import Any

import numpy as np

from torchpce.core.extras import import_extra
from torchpce.study.tables import hdf5
from torchpce.study.tables.arrays import Arrays, columns_of_arrays, path_of
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, failing_as_damaged

_CLASSIC = (b"CDF\x01", b"CDF\x02")
# What the format puts where nothing was written, unless a variable names a value of its own.
_DEFAULT_FILL = 9.969209968386869e36


def recognises(source: Source) -> bool:
    """NetCDF-4 is HDF5 whose datasets have named dimensions."""
    if not hdf5.recognises(source):
        return source.signature.startswith(_CLASSIC)
    with hdf5.opened(source.path) as file:
        return any("DIMENSION_LIST" in dataset.attrs for dataset in hdf5.datasets(file).values())


def read(source: Source) -> NumericColumns:
    """With fill values as missing, packed values unpacked, and the variables' units."""
    xarray = import_extra("xarray", "Reading NetCDF files")
    options: dict[str, object] = {"engine": "scipy"}
    if not source.signature.startswith(_CLASSIC):
        import_extra("h5netcdf", "Reading NetCDF-4 files")
        options = {"engine": "h5netcdf", "group": source.sheet, "phony_dims": "sort"}
    arrays: Arrays = {}
    units: dict[str, str] = {}
    with (
        failing_as_damaged("NetCDF file"),
        xarray.open_dataset(source.path, decode_times=False, decode_timedelta=False, **options) as dataset,
    ):
        variables = {str(name): each for name, each in dataset.variables.items() if each.ndim}
        check_size(sum(8.0 * each.size for each in variables.values()))
        runs = _dimension_of_runs(variables, source.input_names)
        for name in sorted(variables, key=lambda each: each in dataset.data_vars):
            columns = _columns(name, dataset[name], runs)
            arrays |= {path_of("", label): values for label, values in columns.items()}
            units |= dict.fromkeys(columns, str(variables[name].attrs.get("units", "")))
    result = columns_of_arrays(arrays, Source(source.path, source.inputs, None, source.holds))
    result.units = units
    return result


def _dimension_of_runs(variables: dict[str, Any], input_names: list[str]) -> str | None:
    """That of the inputs' variables, or else the one that most variables have."""
    named = [each for name, each in variables.items() if name in input_names]
    data = [each for name, each in variables.items() if name not in each.dims]
    counts = Counter(dimension for each in named or data for dimension in each.dims)
    return counts.most_common(1)[0][0] if counts else None


def _columns(name: str, variable: Any, runs: str | None) -> Arrays:
    """A variable's array, or a column for each label along its second dimension."""
    if runs not in variable.dims or variable.ndim > 2:
        return {} if name in variable.dims else {name: None}
    values = variable.transpose(runs, ...).to_numpy()
    if values.dtype.kind == "f":
        values = np.where(values == _DEFAULT_FILL, np.nan, values)
    other = next((dimension for dimension in variable.dims if dimension != runs), None)
    if other not in variable.coords:
        return {name: values}
    labels = variable[other].to_numpy()
    if labels.dtype.kind in "OSU":
        names = labels.astype(str).tolist()
    elif name.lower() == "x":
        return {name: values}
    else:
        names = [f"{name}_{label:.10g}" for label in labels]
    return dict(zip(names, values.T, strict=True)) if len(set(names)) == len(names) else {name: values}
