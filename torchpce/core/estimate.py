"""``Estimate``: a value with its uncertainty, and the tables that show several."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchpce.core.arrays import Array_co, FloatArray, Result, in_kind, to_numpy
from torchpce.core.errors import suggest
from torchpce.core.memory import chunks
from torchpce.core.text import format_interval, format_table
from torchpce.core.wording import remedy

if TYPE_CHECKING:
    import pandas

FIELDS = ("value", "std", "low", "high")
#: The outputs that get a table of their own, in printed text.
MOST_OUTPUTS_SHOWN = 6

Mapped = TypeVar("Mapped", bound=Result)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Generic[Array_co]):
    """A statistic with its standard deviation and interval, which are ``None`` where the method has none.

    The arrays have an axis for ``names`` if it is set, then an axis for ``outputs`` if it is set.
    ``estimate["load"]`` picks by name along the first axis.

    For a type checker, an ``Estimate[Tensor]`` holds tensors, and a bare ``Estimate`` holds tensors or NumPy.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> masses = tp.Estimate(np.array([1.5, 2.5]), names=("a", "b"))
        >>> float(masses["b"])
        2.5
    """

    value: Array_co
    std: Array_co | None = None
    low: Array_co | None = None
    high: Array_co | None = None
    level: float | None = None
    names: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    share: bool = False  #: Whether the values are fractions of a whole, which sets how they print.
    axis: str = "input"  #: What the names stand for.

    @classmethod
    def from_draws(cls, value: Tensor, draws: Tensor | None, level: float, **labels: Any) -> "Estimate[Tensor]":
        """The equal-tailed interval of ``draws``, ``(draws, *value.shape)``, stretched to hold ``value``."""
        make = cast("type[Estimate[Tensor]]", cls)
        if draws is None:
            return make(value, **labels)
        draws = draws.detach()
        if labels.get("share"):  # A draw without variance has no shares, and must not void the interval.
            draws = torch.where(draws.isnan(), value.detach(), draws)
        if not value.is_complex():
            low, high = _interval(value, draws, level)
            return make(value, draws.std(dim=0), low, high, level, **labels)
        # The ends are the corners of a rectangle.
        real_low, real_high = _interval(value.real, draws.real, level)
        imaginary_low, imaginary_high = _interval(value.imag, draws.imag, level)
        low = torch.complex(real_low, imaginary_low)
        high = torch.complex(real_high, imaginary_high)
        std = torch.hypot(draws.real.std(dim=0), draws.imag.std(dim=0))
        return make(value, std, low, high, level, **labels)

    def map(self, function: Callable[[Array_co], Mapped], **labels: Any) -> "Estimate[Mapped]":
        """Apply ``function`` to each array."""
        arrays = {field: getattr(self, field) for field in FIELDS}
        mapped: dict[str, Any] = {field: function(array) for field, array in arrays.items() if array is not None}
        return cast("Estimate[Mapped]", dataclasses.replace(self, **mapped, **labels))

    def in_kind(self: "Estimate[Tensor]", tensor: bool, single: bool) -> "Estimate":
        """As tensors or as NumPy, and without the output axis if there is a ``single`` output."""
        if single:
            return self.map(lambda array: in_kind(array[..., 0], tensor), outputs=None)
        return self.map(lambda array: in_kind(array, tensor))

    def __getitem__(self, key: str | int) -> "Estimate[Array_co]":
        first_axis = "names" if self.names is not None else "outputs"
        labels = getattr(self, first_axis)
        if labels is None:
            raise TypeError("This estimate is a single number; use .value.")
        if not isinstance(key, str):
            position = range(len(labels))[key]
        elif key in labels:
            position = labels.index(key)
        else:
            raise KeyError(f"No entry named {key!r}.{suggest(key, labels)}")
        return self.map(lambda array: cast("Array_co", array[position]), **{first_axis: None})

    def __float__(self) -> float:
        return float(to_numpy(self.value).item())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> FloatArray:
        return np.array(to_numpy(self.value), dtype=dtype)

    def grid(self, field: str) -> FloatArray | None:
        """One array as ``(names, outputs)`` NumPy, with an axis of length 1 where there are no labels."""
        values = getattr(self, field)
        if values is None:
            return None
        shape = [1 if labels is None else len(labels) for labels in (self.names, self.outputs)]
        return to_numpy(values).reshape(shape)

    def ranking(self, output: int) -> list[int]:
        """The rows, from the largest value for one output down. Ties keep their order."""
        values = self.grid("value")
        assert values is not None
        return np.argsort(-np.nan_to_num(values[:, output]), kind="stable").tolist()

    def to_frame(self) -> "pandas.DataFrame":
        """Columns ``value``, ``std``, ``low`` and ``high``; a row for each name and output."""
        import pandas

        columns: dict[str, FloatArray | float] = {}
        for field in FIELDS:
            grid = self.grid(field)
            columns[field] = np.nan if grid is None else grid.ravel()
        return pandas.DataFrame(columns, index=self._frame_index())

    def _frame_index(self) -> "pandas.Index | None":
        import pandas

        axes = {}
        if self.names is not None:
            axes[self.axis] = list(self.names)
        if self.outputs is not None:
            axes["output"] = list(self.outputs)
        if not axes:
            return None
        index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return index.get_level_values(0) if len(axes) == 1 else index

    def cells(self, row: int, output: int) -> tuple[str, str]:
        """One entry and its interval as text."""
        value = self.grid("value")
        assert value is not None
        if np.iscomplexobj(value):
            return self._complex_cells(row, output)
        low = self.grid("low")
        high = self.grid("high")
        if low is None or high is None:
            return format_interval(value[row, output], None, None, self.share)
        return format_interval(value[row, output], low[row, output], high[row, output], self.share)

    def _complex_cells(self, row: int, output: int) -> tuple[str, str]:
        real, real_interval = self.map(lambda array: to_numpy(array).real).cells(row, output)
        imaginary, imaginary_interval = self.map(lambda array: to_numpy(array).imag).cells(row, output)
        sign = "" if imaginary.startswith("-") else "+"
        interval = f"{real_interval} + {imaginary_interval}j" if real_interval else ""
        return f"{real}{sign}{imaginary}j", interval

    def __repr__(self) -> str:
        if self.names is not None or self.outputs is not None:
            return format_estimates({"value": self})
        value, interval = self.cells(0, 0)
        if not interval:
            return value
        return f"{value} ({interval_heading(self.level)} {interval})"


def join_frames(estimates: Mapping[str, Estimate]) -> "pandas.DataFrame":
    """The frames of several estimates, one below the other."""
    import pandas

    frames = {name: estimate.to_frame() for name, estimate in estimates.items()}
    joined = pandas.concat(frames, names=["statistic"])
    unlabelled = joined.index.names[1] is None
    return joined.droplevel(1) if unlabelled else joined


def interval_heading(level: float | None) -> str:
    """The heading of a column of intervals."""
    return "" if level is None else f"{100 * level:g}% interval"


def format_estimates(columns: Mapping[str, Estimate]) -> str:
    """A table of estimates that have the same labels. Shares are sorted by the last of them."""
    first = next(iter(columns.values()))
    last = list(columns.values())[-1]
    heading = interval_heading(first.level)
    header = [text for name in columns for text in (name, heading)]

    def cells(row: int, output: int) -> list[str]:
        return [text for estimate in columns.values() for text in estimate.cells(row, output)]

    if first.names is None and first.outputs is not None:
        rows = [[output, *cells(0, j)] for j, output in enumerate(first.outputs)]
        return format_table(["output", *header], rows)
    if first.names is None:
        rows = [[name, *estimate.cells(0, 0)] for name, estimate in columns.items()]
        return format_table(["", "value", heading], rows)

    outputs = first.outputs or ("",)
    tables = []
    for j, output in enumerate(outputs[:MOST_OUTPUTS_SHOWN]):
        order = last.ranking(j) if last.share else range(len(first.names))
        rows = [[first.names[i], *cells(i, j)] for i in order]
        tables.append(format_table([output or first.axis, *header], rows))
    if len(outputs) > MOST_OUTPUTS_SHOWN:
        where = remedy(python=".to_frame() has them all", command="--table and --report have them all")
        tables.append(f"... and {len(outputs) - MOST_OUTPUTS_SHOWN} more outputs; {where}.")
    return "\n\n".join(tables)


def _interval(value: Tensor, draws: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The ends of the equal-tailed interval of real ``(draws, *value.shape)`` draws, stretched to hold ``value``."""
    columns = draws.reshape(len(draws), -1)
    lows = []
    highs = []
    for part in chunks(columns.shape[1], len(columns), budget=2**22):
        ordered = columns[:, part].sort(dim=0).values
        lows.append(_quantile(ordered, (1 - level) / 2))
        highs.append(_quantile(ordered, (1 + level) / 2))
    low = torch.cat(lows).view(value.shape)
    high = torch.cat(highs).view(value.shape)
    return low.minimum(value.detach()), high.maximum(value.detach())


def _quantile(ordered: Tensor, probability: float) -> Tensor:
    # torch.quantile refuses more than 2^24 elements.
    last = len(ordered) - 1
    position = probability * last
    below = int(position)
    above = min(below + 1, last)
    return torch.lerp(ordered[below], ordered[above], position - below)
