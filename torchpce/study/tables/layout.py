"""Finding the names and the runs among the rows of a file."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchpce.core.errors import listing
from torchpce.core.units import PURE, plain_unit
from torchpce.study.tables.arrays import names_by_position
from torchpce.study.tables.cells import COMMENT_MARKS, LabelCell, is_comment, is_missing, is_number, is_quantity, is_run
from torchpce.study.tables.contents import Grid, Row
from torchpce.study.tables.grouped_names import grouped_names, has_repeats, output_positions
from torchpce.study.tables.label_cells import with_declared_labels, with_repeated_labels
from torchpce.study.tables.source import Source
from torchpce.study.tables.writing import labels_by_cell

_UNIT_AFTER_NAME = re.compile(r"\s*(\[.*\]|\(.*\))$")
_SIGN_OF_UNIT = re.compile(r"^[\[(]|^-$|^$|[/^°²]")
_FOOTER = re.compile(r"(grand )?(totals?|sums?|means?|averages?|avg|min|max|std|stdev|median):?", re.IGNORECASE)
_LONGEST_NAME = 199
_ROWS_SEARCHED_FOR_HEADER = 1000
_ROWS_SEARCHED_FOR_FOOTER = 8
_LAST_NUMERIC_HEADER = 30  # Further down, a row of mostly numbers is a run, whatever names it holds.
_MOST_UNIT_ROWS = 2
# What pandas writes below a name, and which is no unit.
_NO_UNIT = re.compile(r"mean|median|max|sum|first|last|values?|unnamed: .*", re.IGNORECASE)


@dataclass
class Layout:
    """The columns' names and the runs, all of one width, with each column's unit and the places of marked outputs."""

    names: list[str]
    runs: list[Row]
    units: Sequence[str] = ()
    outputs: list[int] = field(default_factory=list)


def spellings(name: str) -> list[str]:
    """Ever looser forms of a name: as it is, without case and stray spaces, and then without a unit in brackets."""
    caseless = unicodedata.normalize("NFKC", name).casefold()
    folded = " ".join(caseless.split())
    return [name, folded, _UNIT_AFTER_NAME.sub("", folded)]


def count_names(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names a row holds."""
    present = {_loosest_spelling(cell) for cell in cells if len(cell) <= _LONGEST_NAME}
    return len([name for name in wanted if _loosest_spelling(name) in present])


def _loosest_spelling(name: str) -> str:
    return spellings(name.lstrip("#%/' "))[-1]


def find_table(grid: Grid, source: Source) -> Layout:
    """The table among the rows. What is skipped goes to the grid's notes."""
    wanted = [*source.input_names, *source.output_names]
    is_named = any(count_names(cells, wanted) for _, cells in grid.rows[:1])
    if source.holds is not None and not is_named and (bare := _table_without_names(grid, source)) is not None:
        return bare
    grid.rows = with_repeated_labels(grid.rows)
    header = _header_position(grid.rows, wanted)
    header_line, header_cells = grid.rows[header]
    names = _clean_names(header_cells, wanted)
    outputs = output_positions(grid.rows[header - 1][1], len(names)) if header else []
    _note_skipped(grid, [line for line, _ in grid.rows[:header]], "above the names")

    grid.rows[header + 1 :] = with_declared_labels(grid.rows[header + 1 :], _declared_labels(names, source))
    below = [cells for _, cells in grid.rows[header + 1 : header + 3]]
    grouped = grouped_names(names, below, keeps_names=count_names(names, wanted) > 0)
    if grouped is not None and not _has_label(below[0]):
        header += 1
        outputs = output_positions(names, len(names))
        names = grouped
        grid.notes.append(f"Took lines {header_line} and {grid.rows[header][0]} together as the names.")

    runs, unit_rows = _runs_and_units_below(grid, header)
    if not runs:
        raise ValueError(f"There are no runs below the names in line {header_line}.")
    names = _aligned_names(names, runs, grid.ragged)
    _check_widths(runs, len(names), header_line, grid.commas)
    _refuse_footer(runs, len(names))
    return Layout(names, runs, _units(unit_rows, len(names)), outputs)


def _declared_labels(names: list[str], source: Source) -> dict[int, dict[str, object]]:
    """The labels of each categorical input, by the place of its column."""
    if source.inputs is None:
        return {}
    found: dict[int, dict[str, object]] = {}
    for i, marginal in source.inputs.categories.items():
        name = source.inputs.names[i]
        places = [j for j, each in enumerate(names) if count_names([each], [name])]
        found |= dict.fromkeys([names.index(name)] if name in names else places[:1], labels_by_cell(marginal))
    return found


def _has_label(cells: Sequence[str]) -> bool:
    return any(isinstance(cell, LabelCell) for cell in cells)


def _table_without_names(grid: Grid, source: Source) -> Layout | None:
    """The runs, if nothing but comments is above them, and none of those holds the names."""
    runs = [row for row in grid.rows if not is_comment(row[1])]
    if not runs or not all(is_number(cell) or is_missing(cell) for cell in runs[0][1]):
        return None
    first_line, first_cells = runs[0]
    width = len(first_cells)
    if not any(cells[-1] for _, cells in runs):
        width -= 1
    comments = [cells for line, cells in grid.rows[:_ROWS_SEARCHED_FOR_HEADER] if line < first_line]
    if comments and len(comments[-1]) - (comments[-1][0] in COMMENT_MARKS) == width:
        return None
    are_positions = [cell for cell in first_cells if cell] == [str(j) for j in range(width - (not first_cells[0]))]
    if are_positions and (width > 2 or not first_cells[0]):
        raise ValueError(f"Line {first_line} may be a run, or may number the columns. Name them, or delete it.")
    names, notes = names_by_position(width, source)
    grid.notes += notes
    _check_widths(runs, width, first_line, grid.commas)
    return Layout(names, runs)


def _units(unit_rows: list[Row], width: int) -> list[str]:
    """Each column's unit, from the last row of text below the names that is as wide as they are."""
    filled = [cells for _, cells in unit_rows if len(cells) == width and any(cells[1:])]
    if not filled:
        return []
    return ["" if _NO_UNIT.fullmatch(cell) else plain_unit(cell, PURE) for cell in filled[-1]]


def _note_skipped(grid: Grid, lines: list[int], reason: str) -> None:
    if lines:
        grid.notes.append(f"Skipped line {listing(lines)} {reason}.")


def _runs_and_units_below(grid: Grid, header: int) -> tuple[list[Row], list[Row]]:
    """The rows after the header, without comments: the runs, and the rows of units above them."""
    runs: list[Row] = []
    unit_rows: list[Row] = []
    comment_lines: list[int] = []
    for line, cells in grid.rows[header + 1 :]:
        is_first = not runs and len(unit_rows) < _MOST_UNIT_ROWS
        if is_first and (cells[0] == "%" or not is_comment(cells)) and _is_units(cells) and not _has_label(cells):
            unit_rows.append((line, cells))
        elif is_comment(cells):
            comment_lines.append(line)
        else:
            runs.append((line, cells))
    _note_skipped(grid, comment_lines, "as comments")
    _note_skipped(grid, [line for line, _ in unit_rows], "as units")
    return runs, unit_rows


def _clean_names(cells: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Without a spreadsheet's leading apostrophe, stray spaces, or the comment mark in front of the whole row."""
    names = [" ".join(cell.removeprefix("'").split()) for cell in cells]
    if names[0].startswith(COMMENT_MARKS) and names[0] not in wanted:
        names[0] = names[0].lstrip("#%/ ")
    return names


def _aligned_names(names: list[str], runs: list[Row], ragged: bool) -> list[str]:
    """With empty names added or dropped at the ends, where the runs' width calls for it."""
    widths = {len(cells) for _, cells in runs}
    if ragged and not names[0] and widths == {len(names) - 1}:
        names = names[1:]
    elif widths == {len(names) + 1} and _start_with_labels(runs):
        names = ["", *names]  # As R writes it.
    while len(names) > 1 and not names[-1] and min(widths) < len(names):
        names = names[:-1]
    return names


def _start_with_labels(runs: list[Row]) -> bool:
    """Whether an extra cell in each run is a label in front, and not the trace of a delimiter at the end."""
    labels = [cells[0] for _, cells in runs]
    if len(set(labels)) < len(labels):
        return False
    if not all(label.isdigit() or not is_number(label) for label in labels):
        return False
    return any(cells[-1] for _, cells in runs)


def _check_widths(runs: list[Row], width: int, header_line: int, commas: bool) -> None:
    for line, cells in runs:
        if len(cells) < width or any(cells[width:]):
            message = f"Line {line} has {len(cells)} values, but line {header_line} has {width} names."
            if len(cells) > width and not commas:
                message += " Decimal commas need semicolons between the values."
            raise ValueError(message)


def _refuse_footer(runs: list[Row], width: int) -> None:
    for line, cells in runs[-_ROWS_SEARCHED_FOR_FOOTER:]:
        words = [(j, cells[j]) for j in (0, width - 1) if _FOOTER.fullmatch(cells[j]) and not _has_label([cells[j]])]
        if any(sum(others[j] == word for _, others in runs) == 1 for j, word in words):
            raise ValueError(f"Line {line} looks like a summary of the runs, and not a run. Delete it.")


def _is_units(cells: Sequence[str]) -> bool:
    """A dimensionless column may say 1."""
    others = [cell for cell in cells if cell != "1"]
    return not any(map(is_number, others)) and not all(is_missing(cell) or is_quantity(cell) for cell in others)


def _count_filled(cells: Sequence[str]) -> int:
    return len(cells) - cells.count("")


def _header_position(rows: list[Row], wanted: Sequence[str]) -> int:
    """Which row holds the column names."""
    position = _header_by_names(rows, wanted)
    return _header_by_shape(rows) if position is None else position


def _header_by_names(rows: list[Row], wanted: Sequence[str]) -> int | None:
    """The row with the most of the wanted names. Of equals, one that is no comment, and as wide as the last row."""
    top = [cells for _, cells in rows[:_ROWS_SEARCHED_FOR_HEADER]]
    counts = {}
    for position, cells in enumerate(top):
        if position <= _LAST_NUMERIC_HEADER or not is_run(cells):
            counts[position] = count_names(cells, wanted)
    most = max(counts.values(), default=0)
    if most == 0:
        return None
    _, last_cells = rows[-1]

    def drawbacks(position: int) -> tuple[bool, int]:
        cells = top[position]
        return is_comment(cells), abs(len(cells) - len(last_cells))

    best = [position for position, count in counts.items() if count == most]
    return min(best, key=drawbacks)


def _header_by_shape(rows: list[Row]) -> int:
    """A row just above the first run that is about as wide."""
    candidates = _rows_above_first_run(rows)
    if not candidates:
        hint = " Dakota's freeform tables have no names: ask it for an annotated one." if rows else ""
        raise ValueError(f"Expected a row of column names, then one row of numbers for each run.{hint}")
    uncommented = [position for position in candidates if not is_comment(rows[position][1])]
    if not uncommented:
        return candidates[-1]
    above = uncommented[0] - 1  # pandas puts the name of the index in a row of its own, below the two of names.
    if len(uncommented) == 1 and above >= 0 and _are_two_rows_of_names(rows[above][1], rows[above + 1][1]):
        return above
    if len(uncommented) == 2:
        # Of two rows of text, the second holds units if it looks so; if not, the first may be a title.
        upper_line, upper_cells = rows[uncommented[0]]
        lower_line, lower_cells = rows[uncommented[1]]
        if not (_looks_like_units(lower_cells) or has_repeats(upper_cells)):
            raise ValueError(
                f"Line {upper_line} or line {lower_line} may hold the names. Delete one, or give --inputs."
            )
    return uncommented[0]


def _are_two_rows_of_names(upper: Sequence[str], lower: Sequence[str]) -> bool:
    is_filled = len(upper) == len(lower) and 2 * _count_filled(upper) > len(upper)
    return is_filled and (has_repeats(upper) or has_repeats(lower))


def _rows_above_first_run(rows: list[Row]) -> list[int]:
    """The positions of those of the two rows above the first run that are about as wide, and mostly filled."""
    if not rows:
        return []
    top = [cells for _, cells in rows[:_ROWS_SEARCHED_FOR_HEADER]]
    _, last_cells = rows[-1]
    filled = _count_filled(last_cells)
    full_runs = (
        k for k, cells in enumerate(top) if _is_run_like(cells, last_cells) and _count_filled(cells) >= filled - 1
    )
    first_run = next(full_runs, 0)
    positions = []
    for position in range(max(first_run - 2, 0), first_run):
        is_as_wide = abs(len(top[position]) - len(top[first_run])) <= 1
        is_mostly_filled = 2 * _count_filled(top[position]) > filled
        if is_as_wide and is_mostly_filled:
            positions.append(position)
    return positions


def _is_run_like(cells: Sequence[str], last_cells: Sequence[str]) -> bool:
    """Whether a row is mostly numbers or, in a table of mostly text, has values wherever the last row has."""
    if is_run(cells) or is_comment(cells) or len(cells) != len(last_cells):
        return is_run(cells)
    values = [cell for cell, last in zip(cells, last_cells, strict=True) if is_quantity(last)]
    return any(map(is_number, values)) and all(is_quantity(cell) or is_missing(cell) for cell in values)


def _looks_like_units(cells: Sequence[str]) -> bool:
    """Names don't repeat, and seldom hold a slash or a power."""
    return len(set(cells)) < len(cells) or any(_SIGN_OF_UNIT.search(cell) for cell in cells[1:])
