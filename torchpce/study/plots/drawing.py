"""What the plots share."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, Result, to_numpy
from torchpce.core.estimate import Estimate
from torchpce.core.units import name_and_unit
from torchpce.study.answers.answers import Model

#: An output, by name or place. ``None`` stands for the only one.
Output = str | int | None

MOST_MARKERS = 3000
#: From here on, markers are smaller.
MANY_RUNS = 300
CURVE_POINTS = 300
#: The probability that a curve leaves out at each end.
TAIL = 1e-3
_LONGEST_LABEL = 28


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot

    _, new = matplotlib.pyplot.subplots(layout="constrained")
    return new


def fitted_rows(model: Model, j: int) -> np.ndarray:
    """A mask of the runs but an output's wild ones, such as a code for a crash, which would flatten a plot."""
    runs = model._runs
    if runs.outliers is None:
        return np.ones(len(runs.x), dtype=bool)
    return to_numpy(runs.outputs.add(runs.outliers.long()))[:, j] == 0


def output_column(values: Result, j: int) -> FloatArray:
    """One output's ``(n,)`` values, or their magnitudes if they are complex."""
    column = to_numpy(values).reshape(len(values), -1)[:, j]
    return np.abs(column) if np.iscomplexobj(column) else column


def values_of(estimate: Estimate) -> FloatArray:
    """The ``(inputs, outputs)`` values of an estimate."""
    values = estimate.grid("value")
    assert values is not None
    return values


def row_names(estimate: Estimate) -> tuple[str, ...]:
    """The names of an estimate's rows."""
    assert estimate.names is not None
    return estimate.names


def largest_first(values: FloatArray) -> np.ndarray:
    """The positions that sort ``values`` downwards, with ties in their own order."""
    return np.argsort(-values, kind="stable")


def plain_label(name: str) -> str:
    """A user's name as short, plain text: Matplotlib would read dollars as a formula."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_LABEL:
        name = f"{name[:14]}…{name[-13:]}"
    return name.replace("$", r"\$")


def tick_with_names(ax: Axes, names: Sequence[str]) -> None:
    """Name up to five outputs along the x axis. A stem that all of them share becomes the axis's label."""
    ticks = np.unique(np.linspace(0, len(names) - 1, 5).round().astype(int))
    stem = re.split(r"\d", names[0])[0]
    if not all(name.startswith(stem) and name != stem for name in names):
        stem = ""
    labels = [plain_label(names[k].removeprefix(stem)) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=20, horizontalalignment="right")
    ax.set_xlabel(plain_label(stem.rstrip("_ ")))


def draw_legend_beside(ax: Axes, lines: list[Line2D], names: list[str]) -> None:
    """A legend to the right of the axes."""
    # A leading underscore would hide an entry.
    labels = [f" {plain_label(name)}" for name in names]
    ax.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def draw_band(
    ax: Axes, x: ArrayLike, value: ArrayLike, low: ArrayLike | None, high: ArrayLike | None, label: str
) -> None:
    """A curve, with its band if it has one."""
    line = ax.plot(x, value)[0]
    if low is not None and high is not None:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
        ax.legend(frameon=False)


def thin_ticks(ax: Axes) -> None:
    """Few enough ticks for long numbers."""
    ax.xaxis.set_major_locator(MaxNLocator(5))


def axis_label(model: Model, name: str) -> str:
    """An input's or an output's name, with its unit."""
    unit = model.units_.get(name)
    return plain_label(name) if not unit or name_and_unit(name)[1] else f"{plain_label(name)} ({plain_label(unit)})"
