"""Plots of which inputs matter, and how."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import check_count
from torchpce.core.estimate import Estimate, interval_heading
from torchpce.core.outputs import output_place
from torchpce.estimators.surrogate import Surrogate
from torchpce.study.answers.answers import Model
from torchpce.study.plots import drawing
from torchpce.study.plots.drawing import Output

_MOST_PAIRED = 12


def indices(
    model: Model, ax: Axes | None = None, *, output: Output = None, most: int = 15, level: float = 0.95, **options: Any
) -> Axes:
    """First-order and total Sobol' indices of the ``most`` important inputs. Other options go to ``model.sobol``."""
    ax = drawing.axes_or_new(ax)
    sobol = model.sobol(level, **options)
    j = 0 if options.get("aggregate") else output_place(model.output_names_, output)
    totals = np.nan_to_num(drawing.values_of(sobol.total)[:, j])
    most = check_count("most", most)
    ranking = drawing.largest_first(totals)
    shown = ranking[:most]
    hidden = ranking[most:]

    for offset, name, estimate in ((-0.2, "Total", sobol.total), (0.2, "First-order", sobol.first)):
        values = drawing.values_of(estimate)[shown, j]
        errors = _error_bars(estimate, shown, j)
        ax.barh(np.arange(len(shown)) + offset, values, 0.4, xerr=errors, label=name, error_kw={"linewidth": 1})
    names = drawing.row_names(sobol.total)
    ax.set_yticks(range(len(shown)), [drawing.plain_label(names[i]) for i in shown])

    caption = "Share of the variance" if sobol.total.share else "Variance"
    if sobol.total.level:
        caption += f", with {interval_heading(sobol.total.level)}s"
    if len(hidden):
        caption += f"\n{len(hidden)} more inputs, none above {totals[hidden].max():.2g}"
    ax.set(xlabel=caption, ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def main_effects(model: Surrogate, ax: Axes | None = None, *, output: Output = None, most: int = 6) -> Axes:
    """The output's mean given each of the ``most`` important inputs."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    first_order = np.nan_to_num(drawing.values_of(model.sobol().first)[:, j])
    ranking = drawing.largest_first(first_order)
    is_ordered = np.isin(ranking, list(model.inputs_.categories), invert=True)  # Labels have a plot of their own.
    shown = (ranking[is_ordered] if is_ordered.any() else ranking)[: check_count("most", most)]
    frame = model.main_effects(shown.tolist(), output=j)

    lines = []
    for k, name in enumerate(frame.columns):
        style = "-" if k % 2 == 0 else "--"
        lines += ax.plot(frame.index, frame[name], linestyle=style)
    drawing.draw_legend_beside(ax, lines, list(frame.columns))
    ax.set(
        xlabel="Quantile of the input",
        ylabel=f"Mean of {drawing.axis_label(model, model.output_names_[j])}",
        xlim=(0, 1),
    )
    return ax


def label_effects(model: Surrogate, ax: Axes | None = None, *, input: str | int, output: Output = None) -> Axes:
    """The output's mean for each label of a categorical input, beside its mean over all."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    effects = model.label_effects(input, output=j).sort_values()
    mean = drawing.values_of(model.moments().mean)[0, j]
    ax.hlines(range(len(effects)), mean, effects, color="0.75")
    ax.axvline(mean, color="0.4", linewidth=1)
    ax.scatter(effects, range(len(effects)), zorder=3)
    ax.set_yticks(range(len(effects)), [drawing.plain_label(str(label)) for label in effects.index])
    ax.set(xlabel=f"Mean of {drawing.axis_label(model, model.output_names_[j])}", ylim=(-0.5, len(effects) - 0.5))
    drawing.thin_ticks(ax)
    return ax


def series(
    model: Model,
    ax: Axes | None = None,
    *,
    x: ArrayLike | None = None,
    outputs: slice | Sequence[int] = slice(None),
    most: int = 6,
    level: float = 0.95,
) -> Axes:
    """The total indices of the ``most`` important inputs along a slice or a list of ``outputs``, placed at ``x``."""
    ax = drawing.axes_or_new(ax)
    total = model.sobol(level).total
    members = np.arange(len(model.output_names_))[outputs]
    names = [model.output_names_[j] for j in members]
    places = np.arange(len(names)) if x is None else _as_axis(x)
    if places.shape != (len(names),):
        raise ValueError(f"x must hold one value for each of the {len(names)} outputs; got shape {places.shape}.")
    values = drawing.values_of(total)[:, members]
    low = total.grid("low")
    high = total.grid("high")
    importance = np.nan_to_num(values).mean(axis=1)
    shown = drawing.largest_first(importance)[: check_count("most", most)]

    lines = []
    for i in shown:
        lines += ax.plot(places, values[i])
        if low is not None and high is not None:
            colour = lines[-1].get_color()
            ax.fill_between(places, low[i, members], high[i, members], color=colour, alpha=0.2, linewidth=0)
    if x is None:
        drawing.tick_with_names(ax, names)
    input_names = drawing.row_names(total)
    drawing.draw_legend_beside(ax, lines, [input_names[i] for i in shown])
    ax.set(ylabel="Total index", ylim=(0, 1.02))
    return ax


def interactions(
    model: Model, ax: Axes | None = None, *, output: Output = None, most: int = 8, level: float = 0.95
) -> Axes:
    """The ``most`` largest second-order indices, among the inputs whose total index most exceeds their own."""
    j = output_place(model.output_names_, output)
    return draw_pairs(likely_pairs(model, [j], level), j, drawing.axes_or_new(ax), check_count("most", most))


def likely_pairs(model: Model, outputs: Sequence[int], level: float) -> Estimate:
    """The second-order indices of the inputs that interact most in some outputs."""
    sobol = model.sobol(level)
    excess = np.nan_to_num(drawing.values_of(sobol.total) - drawing.values_of(sobol.first))[:, outputs].max(axis=1)
    names = [model.inputs_.names[i] for i in sorted(drawing.largest_first(excess)[:_MOST_PAIRED])]
    if len(names) < 2:
        raise ValueError("Interactions need at least two inputs.")
    pairs = model.sobol(level, pairs=True, groups={name: [name] for name in names}).pairs
    assert pairs is not None
    return pairs


def draw_pairs(pairs: Estimate, j: int, ax: Axes, most: int = 8) -> Axes:
    """Bars for the largest of an output's second-order indices."""
    shown = pairs.ranking(j)[:most]
    values = drawing.values_of(pairs)[shown, j]
    ax.barh(np.arange(len(shown)), values, 0.6, xerr=_error_bars(pairs, shown, j), error_kw={"linewidth": 1})
    labels = [drawing.row_names(pairs)[i].partition(", ") for i in shown]
    ax.set_yticks(
        range(len(shown)),
        [f"{drawing.plain_label(first)},\n{drawing.plain_label(second)}" for first, _, second in labels],
    )
    ax.tick_params(axis="y", labelsize="small")
    ax.set(xlabel="Share of the variance", ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    drawing.thin_ticks(ax)
    return ax


def _error_bars(estimate: Estimate, rows: Sequence[int] | np.ndarray, j: int) -> FloatArray | None:
    low = estimate.grid("low")
    high = estimate.grid("high")
    if low is None or high is None:
        return None
    values = drawing.values_of(estimate)[rows, j]
    return np.nan_to_num([values - low[rows, j], high[rows, j] - values])


def _as_axis(x: ArrayLike) -> np.ndarray:
    """Dates stay dates."""
    return x if isinstance(x, np.ndarray) and x.dtype.kind == "M" else to_numpy(x)
