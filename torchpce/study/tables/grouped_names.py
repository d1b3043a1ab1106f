"""Two rows of names, as pandas writes them for grouped columns, and as spreadsheets do with merged cells."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from torchpce.study.tables.arrays import INPUT_WORDS, OUTPUT_WORDS
from torchpce.study.tables.cells import is_number

_BLANK = re.compile(r"|Unnamed: \d+_level_\d+")
# A label, such as a time, has fewer digits than a result.
_LONGEST_NUMERIC_LABEL = 6


def has_repeats(cells: Sequence[str]) -> bool:
    """Whether a row looks like the names of groups: one stands over neighbouring columns."""
    if any(cell.lower() in OUTPUT_WORDS[1:] for cell in cells) and any(cell.lower() in INPUT_WORDS for cell in cells):
        return True
    return any(left and left == right for left, right in itertools.pairwise(cells))


def grouped_names(upper: list[str], below: list[tuple[str, ...]], keeps_names: bool) -> list[str] | None:
    """One name for each column, if the row below the names holds names too.

    Args:
        upper: The first row of names.
        below: The next two rows.
        keeps_names: Whether the first row has the inputs' names, so that a name that stands once stays as it is.
    """
    if len(below) < 2 or len(below[0]) != len(upper):
        return None
    lower = ["" if _BLANK.fullmatch(cell) else cell for cell in below[0]]
    is_beside_index = not upper[0] and not lower[0] and bool(below[1][0]) and "0" in lower and _are_whole(lower)
    if not (is_beside_index or (has_repeats(upper) and _are_labels(upper, lower))):
        return None
    groups = _filled_rightwards(upper)
    counts = Counter(groups)
    names: list[str] = []
    for group, member in zip(groups, lower, strict=True):
        is_alone = counts[group] == 1 and (keeps_names or is_number(member))
        if not member or is_alone:
            names.append(group if upper[len(names)] else "")
        elif not group or (group.lower() in (*INPUT_WORDS, *OUTPUT_WORDS) and not is_number(member)):
            names.append(member)
        else:
            names.append(f"{group}_{member}")
    return names


def output_positions(groups: Sequence[str], width: int) -> list[int]:
    """The columns that a row of groups marks as outputs."""
    if len(groups) != width or not has_repeats(groups):
        return []
    return [j for j, group in enumerate(_filled_rightwards(groups)) if group.lower() in OUTPUT_WORDS]


def _are_labels(upper: list[str], lower: list[str]) -> bool:
    """Whether a row tells the members of each group apart, and is no run."""
    pairs = [pair for pair in zip(upper, lower, strict=True) if any(pair)]
    if len(set(pairs)) < len(pairs):
        return False
    counts = Counter(upper)
    numeric = [(group, member) for group, member in pairs if is_number(member)]
    if any(counts[group] == 1 and member != "0" for group, member in numeric):
        return False
    has_text_or_gap = len(numeric) < len(pairs)
    return has_text_or_gap or all(len(member) <= _LONGEST_NUMERIC_LABEL for _, member in numeric)


def _are_whole(cells: list[str]) -> bool:
    return all(cell.isdigit() for cell in cells if is_number(cell))


def _filled_rightwards(groups: Sequence[str]) -> list[str]:
    """A merged cell has its text in its first column."""
    filled = [""]
    for group in groups:
        filled.append(group or filled[-1])
    return filled[1:]
