"""Reading the labels of what users pass: data frames, series, dicts, Arrow tables and structured arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchpce.core.errors import listing, suggest


def plain_text(name: str) -> str:
    """A name as a plain ``str``. A member of a ``StrEnum`` could not be stored."""
    return str.__str__(name)


def labelled_columns(table: Any, any_labels: bool = False) -> dict[str, Any] | None:
    """A table's columns by name, or ``None`` if it is no table or, without ``any_labels``, they are not all text."""
    labels = _column_labels(table)
    if not labels or not (any_labels or all(isinstance(label, str) for label in labels)):
        return None
    if len(set(labels)) < len(labels):
        raise ValueError(f"Several columns are named {max(labels, key=labels.count)!r}. Rename them.")
    return {plain_text(label) if isinstance(label, str) else str(label): table[label] for label in labels}


def labelled_row(row: Any) -> dict[str, Any] | None:
    """The values of a pandas series by the text labels of its index, or ``None`` for anything else."""
    if not hasattr(row, "iloc") or row.ndim != 1:
        return None
    labels = list(row.index)
    if not labels or not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
        return None
    return {plain_text(label): value for label, value in row.items()}


def is_table(values: object) -> bool:
    """Whether something has columns with labels."""
    return _column_labels(values) is not None


def column_names(table: object) -> list[str] | None:
    """The column names of a table, or the name of a series; ``None`` if it has no text names."""
    labels = _column_labels(table)
    if labels is None:
        labels = [getattr(table, "name", None)]
    if not labels or not all(isinstance(label, str) for label in labels):
        return None
    return list(map(plain_text, labels))


def labels_of(values: object) -> list[str] | None:
    """The text labels of a table's columns, or those of a series that stands for one row."""
    if is_table(values):
        return column_names(values)
    row = labelled_row(values)
    return None if row is None else list(row)


def select(values: Any, names: Sequence[str], subject: str, kind: str) -> Any:
    """What has ``labels_of``, with just these and in their order. ``kind`` says what a missing one is."""
    given = labels_of(values) or []
    missing = [name for name in names if name not in given]
    if missing:
        hint = suggest(missing[0], set(given) - set(names))
        raise ValueError(
            f"{subject} has no column for the {kind} {listing(missing)}; its columns are {listing(given)}.{hint}"
        )
    repeated = [name for name in names if given.count(name) > 1] if len(set(given)) < len(given) else []
    if repeated:
        raise ValueError(f"{subject} has several columns named {repeated[0]!r}. Rename them.")
    if hasattr(values, "iloc"):
        return values[list(names)]
    return {name: values[name] for name in names}


def _column_labels(table: Any) -> list[Any] | None:
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(table, "iloc"):  # pandas gives columns and entries as attributes, whatever they are called.
        return list(table.columns) if table.ndim == 2 else None
    fields = getattr(getattr(table, "dtype", None), "names", None)
    for labels in (fields, getattr(table, "column_names", None), getattr(table, "columns", None)):
        if isinstance(labels, (list, tuple)):
            return list(labels)
    return None
