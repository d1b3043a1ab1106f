"""NetCDF files: a variable for each column, or for each series of columns."""

import posixpath
from collections import Counter
from typing import Any

import numpy as np

from torchpce.core.errors import listing
from torchpce.core.extras import import_extra
from torchpce.study.tables import hdf5
from torchpce.study.tables.arrays import Arrays, columns_of_arrays, path_of
from torchpce.study.tables.contents import NumericColumns
from torchpce.study.tables.source import Source, check_size, failing_as_damaged

_CLASSIC = (b"CDF\x01", b"CDF\x02")
# What the format puts where nothing was written, unless a variable names a value of its own.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}
_FLOAT_FILL = 9.969209968386869e36


def recognises(source: Source) -> bool:
    """NetCDF-4 is HDF5 whose datasets have named dimensions."""
    if not hdf5.recognises(source):
        return source.signature.startswith(_CLASSIC)
    with hdf5.opened(source.path) as file:
        return any("DIMENSION_LIST" in dataset.attrs for dataset in hdf5.datasets(file).values())


def read(source: Source) -> NumericColumns:
    """With fill values and invalid ones as missing, packed values unpacked, and the variables' units."""
    xarray = import_extra("xarray", "Reading NetCDF files")
    options: dict[str, object] = {"engine": "scipy"}
    if not source.signature.startswith(_CLASSIC):
        import_extra("h5netcdf", "Reading NetCDF-4 files")
        hdf5.check_filters(source.path)
        options = {"engine": "h5netcdf", "group": _group(source), "phony_dims": "sort"}
    arrays: Arrays = {}
    units: dict[str, str] = {}
    with (
        failing_as_damaged("NetCDF file"),
        xarray.open_dataset(source.path, decode_cf=False, **options) as stored,
    ):
        dataset = xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)
        variables = {str(name): each for name, each in dataset.variables.items() if each.ndim}
        check_size(sum(8.0 * each.size for each in variables.values()))
        runs = _dimension_of_runs(variables, source.input_names)
        for name in sorted(variables, key=lambda each: each in dataset.data_vars):
            columns = _columns(name, _valid(dataset[name], stored[name]), runs)
            arrays |= {path_of("", label): values for label, values in columns.items()}
            units |= dict.fromkeys(columns, str(variables[name].attrs.get("units", "")))
    result = columns_of_arrays(arrays, Source(source.path, source.inputs, None, source.holds))
    result.units = units
    return result


def _group(source: Source) -> str | None:
    """The group that was named, or else the one that has the inputs, or the only one with variables."""
    with hdf5.opened(source.path) as file:
        paths = [path for path, dataset in hdf5.datasets(file).items() if "DIMENSION_LIST" in dataset.attrs]
    groups = sorted({posixpath.dirname(path) for path in paths})
    if source.sheet is not None:
        if source.sheet.strip("/") not in groups:
            raise ValueError(f"There is no group {source.sheet!r} with variables, only {listing(groups)}.")
        return source.sheet
    with_inputs = {posixpath.dirname(path) for path in paths if posixpath.basename(path) in source.input_names}
    candidates = sorted(with_inputs) or groups
    if len(candidates) > 1 and "" not in candidates:
        raise ValueError(f"Several groups have variables. Choose one of {listing(candidates)} with --sheet.")
    return candidates[0] or None


def _valid(variable: Any, stored: Any) -> Any:
    """A decoded variable without its unwritten and invalid values. Dates and durations become text, as in a CSV."""
    attributes = stored.attrs
    if variable.dtype.kind not in "iuf":
        return variable
    if " since " in str(attributes.get("units")) or str(attributes.get("dtype")).startswith("timedelta"):
        return variable.astype(str).str.cat(str(attributes.get("units")), sep=" in ")
    values = stored.to_numpy()
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    is_valid = (values >= attributes.get("valid_min", low)) & (values <= attributes.get("valid_max", high))
    fill = _FLOAT_FILL if values.dtype.kind == "f" else _DEFAULT_FILLS.get(values.dtype.str[1:])
    if values.dtype.kind == "f" or "_FillValue" not in attributes:
        is_valid &= values != fill
    return variable if is_valid.all() else variable.where(is_valid)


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
