"""The answers for a spreadsheet: one row for each number, as CSV or as a workbook."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress

import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from torchpce.core.files import write_atomically
from torchpce.study.answers.answers import Answers, Entry
from torchpce.study.tables.writing import table_as_text
from torchpce.study.targets import Kind, file_ends

_HEADER = ("output", "statistic", "input", "at", "value", "std", "low", "high", "unit", "grade")
_Cell = str | float | None


def write_results_table(answers: Answers, path: str) -> None:
    """A workbook if the name ends in ``.xlsx``, and else CSV. Excel knows UTF-8 only by a byte-order mark."""
    rows = [row for j in answers.places for row in _rows(answers, j)]
    if (original := answers.original) is not None:
        rows += [(row[0], f"original_{row[1]}", *row[2:]) for j in answers.places for row in _rows(original, j)]
    if path.lower().endswith(".xlsx"):
        write_atomically(path, _workbook(rows))
        return
    text = table_as_text(dict(zip(_HEADER, zip(*rows, strict=True), strict=True)))
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _rows(answers: Answers, j: int) -> Iterator[tuple[_Cell, ...]]:
    name = answers.names[j]
    unit = answers.unit(j)

    def row(
        statistic: str, entry: Entry, unit: str = "", about: str = "", at: float | None = None
    ) -> tuple[_Cell, ...]:
        numbers = (each if each is not None and math.isfinite(each) else None for each in entry)
        return (name, statistic, about, at, *numbers, unit, answers.verdict.grades[name])

    yield row("mean", Entry.of(answers.moments.mean, 0, j), unit)
    yield row("std", Entry.of(answers.moments.std, 0, j), unit)
    for limit, entry in answers.exceedance[j]:
        yield row(f"probability_{limit.side}", entry, at=limit.threshold)
    for probability, entry in answers.quantiles[j]:
        yield row("quantile", entry, unit, at=probability)
    sobol = answers.sobol
    shares = {
        "sobol_total": sobol.total,
        "sobol_first": sobol.first,
        "sobol_pair": sobol.pairs,
        "shapley": answers.shapley,
    }
    for statistic, estimate in shares.items():
        if estimate is not None and estimate.names is not None:
            yield from (row(statistic, Entry.of(estimate, i, j), about=estimate.names[i]) for i in estimate.ranking(j))
    yield row("cv_error", Entry(float(answers.errors[j])))
    if (scores := answers.validation) is not None:
        yield row("validation_error", Entry(float(scores.errors[j])))
        yield row("validation_coverage", Entry(float(scores.coverage[j])), at=answers.level)


def _workbook(rows: list[tuple[_Cell, ...]]) -> bytes:
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "results"
    sheet.freeze_panes = "A2"
    for number, row in enumerate([_HEADER, *rows], start=1):
        for column, value in enumerate(row, start=1):
            if isinstance(value, str):
                sheet.cell(number, column, ILLEGAL_CHARACTERS_RE.sub(" ", value)).data_type = "s"  # Never a formula.
            else:
                sheet.cell(number, column, value)
    for letter in "ABC":
        sheet.column_dimensions[letter].width = 22
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _is_results_table(path: str) -> bool:
    """A workbook that has gained a sheet or a column holds someone's work."""
    if not zipfile.is_zipfile(path):
        first_line = file_ends(path)[0].decode("utf-8-sig", errors="replace").splitlines()[:1]
        return first_line == [",".join(_HEADER)]
    with suppress(Exception), open(path, "rb") as file, closing(openpyxl.load_workbook(file, read_only=True)) as book:
        return len(book.sheetnames) == 1 and next(book.active.values) == _HEADER
    return False


RESULTS_TABLE = Kind("a table of results", _is_results_table)
