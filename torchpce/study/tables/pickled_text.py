"""The text in a pickled array of objects, read without running anything. NumPy and pandas store words that way."""

import pickle
from typing import IO, Any

import numpy as np


class _Inert:
    """Stands for every class and function that a pickle names. It only keeps the state that it is given."""

    state: Any = None

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state = state


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[_Inert]:
        return _Inert


def pickled_text(file: IO[bytes]) -> np.ndarray | None:
    """Return an array of objects as text, with nothing for what is missing, or ``None`` without words or truths."""
    try:
        _, shape, _, _, entries = _InertUnpickler(file).load().state
        if not any(isinstance(each, str | bool) for each in entries):
            return None
        cells = [str(each) if isinstance(each, str | int | float) else "" for each in entries]
        return np.array(cells, dtype=object).reshape(shape)
    except (pickle.UnpicklingError, AttributeError, TypeError, ValueError):
        return None
