"""Plots of a fitted model. Each draws on ``ax``, or on a new figure, and returns the ``Axes``.

With several outputs, ``output`` picks one by name or place.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, Result, to_numpy
from torchpce.core.errors import check_count, listing
from torchpce.core.estimate import Estimate, interval_heading
from torchpce.core.outputs import output_place
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.estimators.surrogate import Surrogate

__all__ = ["conditionals", "density", "fit", "held_out", "indices", "main_effects", "series", "spectrum"]

#: Any fitted estimator.
Model = Surrogate | StochasticEstimator
Output = str | int | None

_MOST_MARKERS = 3000
_MANY_RUNS = 300  # From here on, markers are smaller.
_LONGEST_LABEL = 28
_CURVE_POINTS = 300
_TAIL = 1e-3  # The probability that a curve leaves out at each end.


def indices(
    model: Model, ax: Axes | None = None, *, output: Output = None, most: int = 15, level: float = 0.95, **options: Any
) -> Axes:
    """First-order and total Sobol' indices of the ``most`` important inputs. Other options go to ``model.sobol``."""
    ax = _axes_or_new(ax)
    sobol = model.sobol(level, **options)
    j = 0 if options.get("aggregate") else output_place(model.output_names_, output)
    totals = np.nan_to_num(_values(sobol.total)[:, j])
    most = check_count("most", most)
    ranking = _largest_first(totals)
    shown = ranking[:most]
    hidden = ranking[most:]

    for offset, name, estimate in ((-0.2, "Total", sobol.total), (0.2, "First-order", sobol.first)):
        values = _values(estimate)[shown, j]
        low = estimate.grid("low")
        high = estimate.grid("high")
        errors = None
        if low is not None and high is not None:
            errors = np.nan_to_num([values - low[shown, j], high[shown, j] - values])
        ax.barh(np.arange(len(shown)) + offset, values, 0.4, xerr=errors, label=name, error_kw={"linewidth": 1})
    names = _row_names(sobol.total)
    ax.set_yticks(range(len(shown)), [_label(names[i]) for i in shown])

    caption = "Share of the variance" if sobol.total.share else "Variance"
    if sobol.total.level:
        caption += f", with {interval_heading(sobol.total.level)}s"
    if len(hidden):
        caption += f"\n{len(hidden)} more inputs, none above {totals[hidden].max():.2g}"
    ax.set(xlabel=caption, ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def held_out(model: Model, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """Each run against its prediction by a fit without it."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    all_simulated, all_predicted = model.held_out()
    fitted = _fitted_rows(model, j)
    simulated = _column(all_simulated, j)[fitted]
    predicted = _column(all_predicted, j)[fitted]

    ends = [simulated.min(), simulated.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    step = max(1, len(simulated) // _MOST_MARKERS)
    size = 14 if len(simulated) < _MANY_RUNS else 5
    ax.scatter(simulated[::step], predicted[::step], s=size, alpha=0.7, linewidths=0, zorder=3)
    ax.set(xlabel=f"{_label(model.output_names_[j])}, simulated", ylabel="Predicted without that run")
    _thin_ticks(ax)
    return ax


def density(model: Model, ax: Axes | None = None, *, output: Output = None, level: float = 0.95) -> Axes:
    """The output's density, with its band where the model has one."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    if isinstance(model, StochasticEstimator):
        distribution = model.distribution(output=j)
        y = np.linspace(distribution.icdf(_TAIL), distribution.icdf(1 - _TAIL), 200)
        ax.plot(y, distribution.pdf(y))
    else:
        frame = model.density(level=level, output=j).to_frame()
        _draw_band(ax, frame.index, frame["value"], frame.get("low"), frame.get("high"), interval_heading(level))
    ax.set(xlabel=_label(model.output_names_[j]), ylabel="Density", ylim=(0, None))
    _thin_ticks(ax)
    return ax


def main_effects(model: Surrogate, ax: Axes | None = None, *, output: Output = None, most: int = 6) -> Axes:
    """The output's mean given each of the ``most`` important inputs."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    first_order = np.nan_to_num(_values(model.sobol().first)[:, j])
    shown = _largest_first(first_order)[: check_count("most", most)]
    frame = model.main_effects(shown.tolist(), output=j)

    lines = []
    for k, name in enumerate(frame.columns):
        style = "-" if k % 2 == 0 else "--"
        lines += ax.plot(frame.index, frame[name], linestyle=style)
    _draw_legend_beside(ax, lines, list(frame.columns))
    ax.set(xlabel="Quantile of the input", ylabel=f"Mean of {_label(model.output_names_[j])}", xlim=(0, 1))
    return ax


def spectrum(model: Surrogate, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """The size of each coefficient by total degree. A fast fall means that polynomials suit the output."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    expansion = model.expansion_
    degrees = to_numpy(expansion.basis.degrees)
    total_degrees = degrees.sum(axis=1)
    inputs_involved = np.minimum(np.count_nonzero(degrees, axis=1), 3)
    sizes = np.abs(_column(expansion.coefficients, j))
    sizes[total_degrees == 0] = 0  # The mean is no part of the spread.
    smallest_shown = np.sort(sizes)[-_MOST_MARKERS:][0]
    shown = (sizes > 1e-8 * sizes.max()) & (sizes >= smallest_shown)

    for count, label in enumerate(("One input", "Two inputs", "More"), start=1):
        terms = shown & (inputs_involved == count)
        if terms.any():
            places = total_degrees[terms] + 0.2 * (count - 2)
            ax.scatter(places, sizes[terms] / np.linalg.norm(sizes), s=10, alpha=0.7, linewidths=0, label=label)
    scale = "log" if shown.any() else "linear"
    ax.set(xlabel="Total degree", ylabel="Coefficient / standard deviation", yscale=scale)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if shown.any():
        ax.legend(frameon=False, loc="upper right")
    return ax


def fit(model: Model, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """A model of one input with its runs, and a band of two standard deviations."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    inputs = model.inputs_
    varying = [i for i, marginal in enumerate(inputs.marginals) if not marginal.is_constant]
    if len(varying) != 1:
        raise ValueError(f"fit plots a model of one input; this has {len(varying)}. Use main_effects.")
    i = varying[0]
    X, y = model.runs_
    fitted = _fitted_rows(model, j)
    x = to_numpy(X)[fitted, i]

    marginal = inputs.marginals[i]
    grid = to_numpy(marginal.icdf(np.linspace(_TAIL, 1 - _TAIL, _CURVE_POINTS)))
    if not marginal.is_discrete:
        grid = np.linspace(min(grid[0], x.min()), max(grid[-1], x.max()), _CURVE_POINTS)
    points = np.repeat(to_numpy(X)[:1], _CURVE_POINTS, axis=0)
    points[:, i] = grid
    means, stds = model.predict(points, return_std=True)
    mean = _column(means, j)
    std = _column(stds, j)

    size = 14 if len(x) < _MANY_RUNS else 4
    ax.scatter(x, _column(y, j)[fitted], s=size, color="k", linewidths=0, zorder=3, label="Runs")
    _draw_band(ax, grid, mean, mean - 2 * std, mean + 2 * std, "Two standard deviations")
    ax.set(xlabel=_label(inputs.names[i]), ylabel=_label(model.output_names_[j]))
    _thin_ticks(ax)
    return ax


def series(
    model: Model,
    ax: Axes | None = None,
    *,
    x: ArrayLike | None = None,
    outputs: slice = slice(None),
    most: int = 6,
    level: float = 0.95,
) -> Axes:
    """The total indices of the ``most`` important inputs along a slice of the ``outputs``, placed at ``x``."""
    ax = _axes_or_new(ax)
    total = model.sobol(level).total
    names = model.output_names_[outputs]
    places = np.arange(len(names)) if x is None else to_numpy(x)
    if places.shape != (len(names),):
        raise ValueError(f"x must hold one value for each of the {len(names)} outputs; got shape {places.shape}.")
    values = _values(total)[:, outputs]
    low = total.grid("low")
    high = total.grid("high")
    importance = np.nan_to_num(values).mean(axis=1)
    shown = _largest_first(importance)[: check_count("most", most)]

    lines = []
    for i in shown:
        lines += ax.plot(places, values[i])
        if low is not None and high is not None:
            colour = lines[-1].get_color()
            ax.fill_between(places, low[i, outputs], high[i, outputs], color=colour, alpha=0.2, linewidth=0)
    if x is None:
        _tick_with_names(ax, names)
    input_names = _row_names(total)
    _draw_legend_beside(ax, lines, [input_names[i] for i in shown])
    ax.set(ylabel="Total index", ylim=(0, 1.02))
    return ax


def conditionals(
    model: StochasticEstimator, ax: Axes | None = None, *, X: ArrayLike | None = None, output: Output = None
) -> Axes:
    """A stochastic model's densities at ``(k, d)`` points; by default at runs of low, middle and high mean."""
    ax = _axes_or_new(ax)
    j = output_place(model.output_names_, output)
    if not isinstance(model, StochasticEstimator):
        raise TypeError(f"conditionals needs StochasticPCE or GLaM; got {type(model).__name__}.")
    if X is None:
        X = _low_middle_and_high_runs(model, j)
    distribution = model.conditional(X, output=j)
    lowest = float(distribution.icdf(_TAIL).min())
    highest = float(distribution.icdf(1 - _TAIL).max())
    y = np.linspace(lowest, highest, _CURVE_POINTS)
    lines = ax.plot(y, to_numpy(distribution.pdf(y[:, None])))

    points = to_numpy(model.inputs_.columns(X))
    labels = [listing([f"{value:.3g}" for value in point], 4) for point in points]
    title = listing(map(_label, model.inputs_.names), 4)
    ax.legend(lines, labels, frameon=False, title=title, fontsize="small", title_fontsize="small")
    ax.set(xlabel=_label(model.output_names_[j]), ylabel="Density")
    _, top = ax.get_ylim()
    ax.set_ylim(0, 1.3 * top)  # Room for the legend.
    _thin_ticks(ax)
    return ax


def _low_middle_and_high_runs(model: StochasticEstimator, j: int) -> FloatArray:
    """The ``(3, d)`` runs at the 5%, 50% and 95% quantiles of an output's predicted mean."""
    runs = to_numpy(model.runs_[0])
    by_mean = np.argsort(_column(model.predict(runs), j))
    ranks = (np.array([0.05, 0.5, 0.95]) * len(runs)).astype(int)
    return runs[by_mean[ranks]]


def _axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    _, new = matplotlib.pyplot.subplots(layout="constrained")
    return new


def _fitted_rows(model: Model, j: int) -> np.ndarray:
    """A mask of the runs but an output's wild ones, such as a code for a crash, which would flatten a plot."""
    runs = model._runs
    if runs.wild is None:
        return np.ones(len(runs.x), dtype=bool)
    return to_numpy(runs.outputs.add(runs.wild.long()))[:, j] == 0


def _column(values: Result, j: int) -> FloatArray:
    """One output's ``(n,)`` values, or their magnitudes if they are complex."""
    column = to_numpy(values).reshape(len(values), -1)[:, j]
    return np.abs(column) if np.iscomplexobj(column) else column


def _values(estimate: Estimate) -> FloatArray:
    """The ``(inputs, outputs)`` values of an estimate."""
    values = estimate.grid("value")
    assert values is not None
    return values


def _row_names(estimate: Estimate) -> tuple[str, ...]:
    assert estimate.names is not None
    return estimate.names


def _largest_first(values: FloatArray) -> np.ndarray:
    """The positions that sort ``values`` downwards, with ties in their own order."""
    return np.argsort(-values, kind="stable")


def _label(name: str) -> str:
    """A user's name as short, plain text: Matplotlib would read dollars as a formula."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_LABEL:
        name = f"{name[:14]}…{name[-13:]}"
    return name.replace("$", r"\$")


def _tick_with_names(ax: Axes, names: Sequence[str]) -> None:
    """Name up to five outputs along the x axis. A stem that all of them share becomes the axis's label."""
    ticks = np.unique(np.linspace(0, len(names) - 1, 5).round().astype(int))
    stem = re.split(r"\d", names[0])[0]
    if not all(name.startswith(stem) and name != stem for name in names):
        stem = ""
    labels = [_label(names[k].removeprefix(stem)) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=20, horizontalalignment="right")
    ax.set_xlabel(_label(stem.rstrip("_ ")))


def _draw_legend_beside(ax: Axes, lines: list[Line2D], names: list[str]) -> None:
    # A leading underscore would hide an entry.
    labels = [f" {_label(name)}" for name in names]
    ax.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _draw_band(
    ax: Axes, x: ArrayLike, value: ArrayLike, low: ArrayLike | None, high: ArrayLike | None, label: str
) -> None:
    line = ax.plot(x, value)[0]
    if low is not None and high is not None:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
        ax.legend(frameon=False)


def _thin_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(5))
