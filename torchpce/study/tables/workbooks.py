"""Excel workbooks."""

import math
import re
import zipfile
from contextlib import closing

import openpyxl
import pandas

from torchpce.core.errors import listing, suggest
from torchpce.study.tables.cells import StoredNumber, Uncomputed, clean
from torchpce.study.tables.contents import Grid, Row
from torchpce.study.tables.layout import count_names
from torchpce.study.tables.source import Source, check_unpacked_size, failing_as_damaged

_ROWS_SEARCHED_FOR_NAMES = 100
_NO_VALUE = re.compile(rb"(</f>|<f [^<>]{0,200}/>)\s*(</c>|<v\s*/>|<v></v>)")


def recognises(source: Source) -> bool:
    """An xlsx file is a zip archive."""
    return source.is_zip and not source.is_numpy_archive


def read(source: Source) -> Grid:
    """The sheet that is named, or the only one that holds the runs."""
    sheets = _read_sheets(source.path)
    if source.sheet is not None:
        if source.sheet not in sheets:
            raise ValueError(
                f"There is no sheet {source.sheet!r}, only {listing(sheets)}.{suggest(source.sheet, sheets)}"
            )
        return Grid(sheets[source.sheet])

    filled = [name for name, rows in sheets.items() if rows]
    if not filled:
        raise ValueError("It is empty.")
    with_inputs = [name for name in filled if _holds_a_name(sheets[name], source.input_names)]
    candidates = with_inputs or filled
    if len(candidates) > 1:
        raise ValueError(f"Choose one of the sheets {listing(candidates)} with --sheet.")
    chosen = candidates[0]
    notes = [f"Read the sheet {chosen}."] if len(filled) > 1 else []
    return Grid(sheets[chosen], notes=notes)


def _read_sheets(path: str) -> dict[str, list[Row]]:
    with failing_as_damaged("xlsx workbook"):
        check_unpacked_size(path)
        frames = pandas.read_excel(path, sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False)
        formulas = _uncomputed_formulas(path) if _may_lack_values(path) else {}
    return {str(name): _filled_rows(frame, formulas.get(str(name), [])) for name, frame in frames.items()}


def _may_lack_values(path: str) -> bool:
    """A quick look for a formula that ends its cell, or that has an empty value."""
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(_NO_VALUE.search(archive.read(name)) for name in sheets)


def _uncomputed_formulas(path: str) -> dict[str, list[tuple[int, int]]]:
    """The row and the column of each, from 0, by sheet. A program that writes a workbook seldom computes them."""
    found: dict[str, list[tuple[int, int]]] = {}
    with open(path, "rb") as first, open(path, "rb") as second:
        with_formulas = openpyxl.load_workbook(first, read_only=True)
        with_values = openpyxl.load_workbook(second, read_only=True, data_only=True)
        with closing(with_formulas), closing(with_values):
            for sheet, computed in zip(with_formulas.worksheets, with_values.worksheets, strict=True):
                sheet.reset_dimensions()
                computed.reset_dimensions()
                pairs = (pair for rows in zip(sheet, computed, strict=True) for pair in zip(*rows, strict=True))
                found[sheet.title] = [
                    (cell.row - 1, cell.column - 1)
                    for cell, stored in pairs
                    if cell.data_type == "f" and stored.value is None and stored.data_type == "n"
                ]
    return found


def _filled_rows(frame: pandas.DataFrame, uncomputed: list[tuple[int, int]]) -> list[Row]:
    table = frame.to_numpy(dtype=object, copy=True)
    for row, column in uncomputed:
        if row < table.shape[0] and column < table.shape[1]:
            table[row, column] = Uncomputed("=")
    rows = []
    for line, values in enumerate(table, start=1):
        cells = tuple(map(_cell_text, values))
        if any(cells):
            rows.append((line, cells))
    return rows


def _cell_text(value: object) -> str:
    if isinstance(value, float) and math.isnan(value):
        return "nan"
    if isinstance(value, float):
        return StoredNumber(value)
    if isinstance(value, Uncomputed):
        return value
    return clean(str(value))


def _holds_a_name(rows: list[Row], wanted: list[str]) -> bool:
    return any(count_names(cells, wanted) > 0 for _, cells in rows[:_ROWS_SEARCHED_FOR_NAMES])
