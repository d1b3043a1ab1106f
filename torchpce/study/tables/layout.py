"""Finding the names and the runs among the rows of a file."""

import re
import unicodedata
from collections.abc import Sequence

from torchpce.core.errors import listing
from torchpce.study.tables.cells import is_missing, is_number
from torchpce.study.tables.formats import Grid, Row

_COMMENT = ("#", "%", "//")
_UNIT = re.compile(r"\s*(\[.*\]|\(.*\))$")
_FOOTER = re.compile(r"(grand )?(totals?|sums?|means?|averages?|avg|min|max|std|stdev|median):?", re.IGNORECASE)
_MOST_ABOVE = 1000


def spellings(name: str) -> list[str]:
    """Ever looser forms of a name: as it is, without case and stray spaces, and then without a unit in brackets."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return [name, folded, _UNIT.sub("", folded)]


def names_found(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names a row holds."""
    present = {spellings(cell.lstrip("#%/' "))[-1] for cell in cells if len(cell) < 200}
    return sum(spellings(name.lstrip("#%/' "))[-1] in present for name in wanted)


def find_table(grid: Grid, wanted: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The column names and the runs, all of one width. What is skipped goes to the grid's notes."""
    header = _header(grid.rows, wanted)
    line, given = grid.rows[header]
    names = [" ".join(name.removeprefix("'").split()) for name in given]
    if names[0].startswith(_COMMENT) and names[0] not in wanted:
        names[0] = names[0].lstrip("#%/ ")
    rows: list[Row] = []
    skipped = {"above the names": [line for line, _ in grid.rows[:header]], "as comments": [], "as units": []}
    for number, cells in grid.rows[header + 1 :]:
        if _is_comment(cells):
            skipped["as comments"].append(number)
        elif not rows and len(skipped["as units"]) < 2 and _is_units(cells):
            skipped["as units"].append(number)
        else:
            rows.append((number, cells))
    if not rows:
        raise ValueError(f"There are no runs below the names in line {line}.")
    grid.notes += [f"Skipped line {listing(lines)} {why}." for why, lines in skipped.items() if lines]
    widths = {len(cells) for _, cells in rows}
    if grid.ragged and not names[0] and widths == {len(names) - 1}:
        names = names[1:]
    elif widths == {len(names) + 1} and len({cells[0] for _, cells in rows}) == len(rows) and _is_label(rows):
        names = ["", *names]  # As R writes it.
    while len(names) > 1 and not names[-1] and min(widths) < len(names):
        names.pop()
    for number, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            hint = (
                " Decimal commas need semicolons between the values."
                if len(cells) > len(names) and not grid.commas
                else ""
            )
            raise ValueError(f"Line {number} has {len(cells)} values, but line {line} has {len(names)} names.{hint}")
    for number, cells in rows[-8:]:
        if _FOOTER.fullmatch(cells[0]) or _FOOTER.fullmatch(cells[len(names) - 1]):
            raise ValueError(f"Line {number} looks like a summary of the runs, and not a run. Delete it.")
    return names, rows


def _is_comment(cells: Sequence[str]) -> bool:
    """``#N/A`` and ``#12`` can start a run."""
    return cells[0].startswith(_COMMENT) and not is_missing(cells[0]) and not re.fullmatch(r"#\d+", cells[0])


def _is_units(cells: Sequence[str]) -> bool:
    """A dimensionless column may say 1."""
    return all(cell == "1" or not is_number(cell) for cell in cells) and not all(
        c == "1" or is_missing(c) for c in cells
    )


def _is_label(rows: list[Row]) -> bool:
    return all(cells[0].isdigit() or not is_number(cells[0]) for _, cells in rows) and any(
        cells[-1] for _, cells in rows
    )


def _header(rows: list[Row], wanted: Sequence[str]) -> int:
    """The last row that has the most of the wanted names; else the first row of text as wide as the runs."""
    top = rows[:_MOST_ABOVE]

    def is_run(cells: Sequence[str]) -> bool:
        return not _is_comment(cells) and 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)

    scores = [0 if is_run(cells) and k > 30 else names_found(cells, wanted) for k, (_, cells) in enumerate(top)]
    if any(scores):
        best = [k for k, score in enumerate(scores) if score == max(scores)]
        return min(best, key=lambda k: (_is_comment(top[k][1]), abs(len(top[k][1]) - len(rows[-1][1]))))
    filled = sum(map(bool, rows[-1][1])) if rows else 0
    first = next((k for k, (_, cells) in enumerate(top) if is_run(cells) and sum(map(bool, cells)) >= filled - 1), 0)
    fitting = [
        k
        for k in range(max(first - 2, 0), first)
        if abs(len(top[k][1]) - len(top[first][1])) <= 1 and 2 * sum(map(bool, top[k][1])) > filled
    ]
    if not fitting:
        raise ValueError("Expected a row of column names, then one row of numbers for each run.")
    # Of two rows of text, the second holds units if it looks so; if not, the first is a title.
    cells = top[fitting[-1]][1]
    units = len(set(cells)) < len(cells) or any(re.search(r"^[\[(]|^-$|^$|[/^°²]", cell) for cell in cells[1:])
    plain = [k for k in fitting if not _is_comment(top[k][1])]
    if len(plain) == 2 and not units:
        raise ValueError(
            f"Line {top[plain[0]][0]} or line {top[plain[1]][0]} may hold the names. Delete one, or give --inputs."
        )
    return plain[0] if plain else fitting[-1]
