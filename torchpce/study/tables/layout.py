"""Finding the names and the runs among the rows of a file."""

import re
import unicodedata
from collections.abc import Sequence

from torchpce.core.errors import listing
from torchpce.study.tables.cells import COMMENT_MARKS, is_missing, is_number
from torchpce.study.tables.contents import Grid, Row

_UNIT_AFTER_NAME = re.compile(r"\s*(\[.*\]|\(.*\))$")
_SIGN_OF_UNIT = re.compile(r"^[\[(]|^-$|^$|[/^°²]")
_FOOTER = re.compile(r"(grand )?(totals?|sums?|means?|averages?|avg|min|max|std|stdev|median):?", re.IGNORECASE)
_LONGEST_NAME = 199
_ROWS_SEARCHED_FOR_HEADER = 1000
_ROWS_SEARCHED_FOR_FOOTER = 8
_LAST_NUMERIC_HEADER = 30  # Further down, a row of mostly numbers is a run, whatever names it holds.
_MOST_UNIT_ROWS = 2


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


def find_table(grid: Grid, wanted: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The column names and the runs, all of one width. What is skipped goes to the grid's notes."""
    header = _header_position(grid.rows, wanted)
    header_line, header_cells = grid.rows[header]
    _note_skipped(grid, [line for line, _ in grid.rows[:header]], "above the names")
    runs = _runs_below(grid, header)
    if not runs:
        raise ValueError(f"There are no runs below the names in line {header_line}.")
    names = _clean_names(header_cells, wanted)
    names = _aligned_names(names, runs, grid.ragged)
    _check_widths(runs, len(names), header_line, grid.commas)
    _refuse_footer(runs, len(names))
    return names, runs


def _note_skipped(grid: Grid, lines: list[int], reason: str) -> None:
    if lines:
        grid.notes.append(f"Skipped line {listing(lines)} {reason}.")


def _runs_below(grid: Grid, header: int) -> list[Row]:
    """The rows after the header, without comments and rows of units."""
    runs: list[Row] = []
    comment_lines: list[int] = []
    unit_lines: list[int] = []
    for line, cells in grid.rows[header + 1 :]:
        if _is_comment(cells):
            comment_lines.append(line)
        elif not runs and len(unit_lines) < _MOST_UNIT_ROWS and _is_units(cells):
            unit_lines.append(line)
        else:
            runs.append((line, cells))
    _note_skipped(grid, comment_lines, "as comments")
    _note_skipped(grid, unit_lines, "as units")
    return runs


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
        if _FOOTER.fullmatch(cells[0]) or _FOOTER.fullmatch(cells[width - 1]):
            raise ValueError(f"Line {line} looks like a summary of the runs, and not a run. Delete it.")


def _is_comment(cells: Sequence[str]) -> bool:
    """``#N/A`` and ``#12`` can start a run."""
    first = cells[0]
    return first.startswith(COMMENT_MARKS) and not is_missing(first) and not re.fullmatch(r"#\d+", first)


def _is_units(cells: Sequence[str]) -> bool:
    """A dimensionless column may say 1."""
    others = [cell for cell in cells if cell != "1"]
    return not any(map(is_number, others)) and not all(map(is_missing, others))


def _is_run(cells: Sequence[str]) -> bool:
    """Whether most of the cells that hold anything are numbers."""
    if _is_comment(cells):
        return False
    numbers = [cell for cell in cells if is_number(cell)]
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * len(numbers) > len(present)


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
        if position <= _LAST_NUMERIC_HEADER or not _is_run(cells):
            counts[position] = count_names(cells, wanted)
    most = max(counts.values(), default=0)
    if most == 0:
        return None
    _, last_cells = rows[-1]

    def drawbacks(position: int) -> tuple[bool, int]:
        cells = top[position]
        return _is_comment(cells), abs(len(cells) - len(last_cells))

    best = [position for position, count in counts.items() if count == most]
    return min(best, key=drawbacks)


def _header_by_shape(rows: list[Row]) -> int:
    """A row just above the first run that is about as wide."""
    candidates = _rows_above_first_run(rows)
    if not candidates:
        raise ValueError("Expected a row of column names, then one row of numbers for each run.")
    uncommented = [position for position in candidates if not _is_comment(rows[position][1])]
    if not uncommented:
        return candidates[-1]
    if len(uncommented) == 2:
        # Of two rows of text, the second holds units if it looks so; if not, the first may be a title.
        upper_line, _ = rows[uncommented[0]]
        lower_line, lower_cells = rows[uncommented[1]]
        if not _looks_like_units(lower_cells):
            raise ValueError(
                f"Line {upper_line} or line {lower_line} may hold the names. Delete one, or give --inputs."
            )
    return uncommented[0]


def _rows_above_first_run(rows: list[Row]) -> list[int]:
    """The positions of those of the two rows above the first run that are about as wide, and mostly filled."""
    if not rows:
        return []
    top = [cells for _, cells in rows[:_ROWS_SEARCHED_FOR_HEADER]]
    _, last_cells = rows[-1]
    filled = _count_filled(last_cells)
    full_runs = (k for k, cells in enumerate(top) if _is_run(cells) and _count_filled(cells) >= filled - 1)
    first_run = next(full_runs, 0)
    positions = []
    for position in range(max(first_run - 2, 0), first_run):
        is_as_wide = abs(len(top[position]) - len(top[first_run])) <= 1
        is_mostly_filled = 2 * _count_filled(top[position]) > filled
        if is_as_wide and is_mostly_filled:
            positions.append(position)
    return positions


def _looks_like_units(cells: Sequence[str]) -> bool:
    """Names don't repeat, and seldom hold a slash or a power."""
    has_repeats = len(set(cells)) < len(cells)
    return has_repeats or any(_SIGN_OF_UNIT.search(cell) for cell in cells[1:])
