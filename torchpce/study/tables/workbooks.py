"""Excel workbooks."""

import math
import re
import zipfile
from contextlib import closing

import openpyxl
import pandas

from torchpce.core.errors import listing, suggest
from torchpce.study.tables.cells import StoredNumber, StoredPercent, Uncomputed, clean
from torchpce.study.tables.contents import Grid, Row
from torchpce.study.tables.layout import count_names
from torchpce.study.tables.source import Source, check_unpacked_size, failing_as_damaged

_ROWS_SEARCHED_FOR_NAMES = 100
_NO_VALUE = re.compile(rb"(</f>|<f [^<>]{0,200}/>)\s*(</c>|<v\s*/>|<v></v>)")
_PERCENT_STYLE = re.compile(rb'numFmtId="(9|10)"|formatCode="[^"]*%')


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
        special = _special_cells(path) if _may_have_special_cells(path) else {}
    return {str(name): _filled_rows(frame, special.get(str(name), {})) for name, frame in frames.items()}


def _may_have_special_cells(path: str) -> bool:
    """A quick look for a formula that ends its cell or has an empty value, and for a style of percentages."""
    with zipfile.ZipFile(path) as archive:
        searches = {"worksheets/": _NO_VALUE, "styles.xml": _PERCENT_STYLE}
        pairs = ((name, pattern) for name in archive.namelist() for part, pattern in searches.items() if part in name)
        return any(pattern.search(archive.read(name)) for name, pattern in pairs)


def _special_cells(path: str) -> dict[str, dict[tuple[int, int], str]]:
    """Percentages, and formulas that were never computed: by sheet, and by their row and column from 0."""
    found: dict[str, dict[tuple[int, int], str]] = {}
    with open(path, "rb") as first, open(path, "rb") as second:
        with_formulas = openpyxl.load_workbook(first, read_only=True)
        with_values = openpyxl.load_workbook(second, read_only=True, data_only=True)
        with closing(with_formulas), closing(with_values):
            for sheet, computed in zip(with_formulas.worksheets, with_values.worksheets, strict=True):
                sheet.reset_dimensions()
                computed.reset_dimensions()
                pairs = (pair for rows in zip(sheet, computed, strict=True) for pair in zip(*rows, strict=True))
                cells = found[sheet.title] = {}
                for cell, stored in pairs:
                    if cell.data_type == "f" and stored.value is None and stored.data_type == "n":
                        cells[cell.row - 1, cell.column - 1] = Uncomputed("=")
                    elif type(stored.value) in (int, float) and stored.number_format.endswith("%"):
                        cells[cell.row - 1, cell.column - 1] = StoredPercent(stored.value)
    return found


def _filled_rows(frame: pandas.DataFrame, special: dict[tuple[int, int], str]) -> list[Row]:
    table = frame.to_numpy(dtype=object, copy=True)
    for (row, column), cell in special.items():
        if row < table.shape[0] and column < table.shape[1]:
            table[row, column] = cell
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
    if isinstance(value, Uncomputed | StoredPercent):
        return value
    return clean(str(value))


def _holds_a_name(rows: list[Row], wanted: list[str]) -> bool:
    return any(count_names(cells, wanted) > 0 for _, cells in rows[:_ROWS_SEARCHED_FOR_NAMES])
