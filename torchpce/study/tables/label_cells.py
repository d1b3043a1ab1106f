"""Marking the cells that are labels, so that ``#4 bar`` is taken for no comment, and ``min`` for no summary."""

from collections import Counter
from collections.abc import Mapping

from torchpce.study.tables.cells import COMMENT_MARKS, LabelCell, is_missing, is_number
from torchpce.study.tables.contents import Row


def with_declared_labels(rows: list[Row], labels_by_place: Mapping[int, Mapping[str, object]]) -> list[Row]:
    """Return the rows, with each cell marked that is a declared label of the column at its place."""
    if not labels_by_place:
        return rows

    def marked(place: int, cell: str) -> str:
        return LabelCell(cell) if type(cell) is str and cell in labels_by_place.get(place, ()) else cell

    return [(line, tuple(map(marked, range(len(cells)), cells))) for line, cells in rows]


def with_repeated_labels(rows: list[Row]) -> list[Row]:
    """Return the rows, with the words marked that repeat in a first column without any numbers."""
    if not rows or is_number(rows[-1][1][0]):
        return rows
    width = len(rows[-1][1])
    counts = Counter(cells[0] for _, cells in rows if len(cells) == width and any(map(is_number, cells[1:])))
    bare = {cell: cell.lstrip("".join(COMMENT_MARKS) + " ") for cell in counts}
    if any(is_number(word) or is_missing(word) for word in bare.values()):
        return rows
    # With a comment mark in front of another row's label, a run has been commented out.
    labels = {cell: cell for cell, word in bare.items() if counts[cell] > 1 and (word == cell or word not in counts)}
    return with_declared_labels(rows, {0: labels})
