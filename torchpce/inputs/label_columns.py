"""The columns of a user's table that hold labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from torchpce.core.errors import about
from torchpce.core.labels import labelled_columns, labelled_row
from torchpce.inputs.categorical import Categorical, inferred_categorical


def text_inputs(X: object) -> dict[int, Categorical]:
    """The distribution of each column of a table that holds a few words, by position."""
    if scipy.sparse.issparse(X):  # One kind is a dict. The caller refuses them all.
        return {}
    columns = (labelled_columns(X, any_labels=True) or {}).values()
    texts = {i: column for i, column in enumerate(columns) if _may_be_text(column)}
    return {i: marginal for i, column in texts.items() if (marginal := inferred_categorical(column)) is not None}


def with_positions(X: Any, categories: Mapping[int, Categorical], names: Sequence[str] = ()) -> Any:
    """A table, a labelled row or rows with text, with positions in place of labels. Numeric arrays stay as they are."""
    if not categories:
        return X
    columns = labelled_columns(X, any_labels=True) or labelled_row(X)
    if columns is None and _may_be_text(X):
        entries = np.moveaxis(np.array(X, dtype=object), -1, 0)
        columns = {str(i): column.tolist() if np.ndim(column) else column for i, column in enumerate(entries)}
    if columns is None or (names and len(columns) != len(names)):
        return X
    keys = list(columns)
    for i, marginal in categories.items():
        columns[keys[i]] = about((names or keys)[i], marginal.positions, columns[keys[i]])
    return columns


def _may_be_text(values: Any) -> bool:
    if hasattr(values, "detach") or (isinstance(values, (list, tuple)) and any(hasattr(v, "detach") for v in values)):
        return False
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError):
        return False
    return array.ndim > 0 and (
        array.dtype.kind == "U" or (array.dtype == object and any(isinstance(each, str) for each in array.flat))
    )
