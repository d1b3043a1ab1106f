"""``MixedRow``: a row of a data frame whose whole numbers stay whole."""

from typing import Any

import numpy as np
import pandas


class MixedRow(pandas.Series):
    """pandas would turn a count or a seed into a float, beside other floats. To NumPy this is still a row of floats."""

    @classmethod
    def first_of(cls, frame: pandas.DataFrame) -> pandas.Series:
        """A frame's first row: a plain series, unless its columns are of several kinds."""
        if len({dtype.kind for dtype in frame.dtypes}) < 2:
            return frame.iloc[0]
        return cls(frame.astype(object).iloc[0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(list(self), dtype=dtype or float)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[misc]
        floats = [pandas.Series(each, dtype=float) if isinstance(each, MixedRow) else each for each in inputs]
        return getattr(ufunc, method)(*floats, **options)

    def to_numpy(self, dtype: Any = None, *arguments: Any, **options: Any) -> Any:
        return np.asarray(self, dtype=dtype)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self)
