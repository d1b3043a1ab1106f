"""What the reader of a format returns."""

from dataclasses import dataclass, field

from torchpce.core.arrays import FloatArray

#: A line's number and its cells. Unlike lists or dataclasses, plain tuples of text cost the garbage collector nothing.
Row = tuple[int, tuple[str, ...]]
#: The text of a column's cells, or its numbers.
Column = list[str] | FloatArray


@dataclass
class Grid:
    """Rows of clean cells, each with its line's number.

    Attributes:
        commas: Whether decimal commas are usual in such a file.
        ragged: Whether empty cells leave no trace, as between spaces.
        notes: What was skipped or assumed, in sentences.
    """

    rows: list[Row]
    commas: bool = False
    ragged: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class NumericColumns:
    """``(n,)`` columns by name. One of labels, or of a run's status, is text.

    Attributes:
        outputs: The columns that the file itself marks as outputs.
        notes: What was skipped or assumed, in sentences.
    """

    columns: dict[str, Column] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
