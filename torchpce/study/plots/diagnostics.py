"""Plots that check a fit against its runs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from torchpce.core.arrays import to_numpy
from torchpce.core.outputs import output_place
from torchpce.estimators.surrogate import Surrogate
from torchpce.inputs import Categorical, Marginal
from torchpce.study.answers.answers import Model
from torchpce.study.plots import drawing
from torchpce.study.plots.drawing import CURVE_POINTS, MANY_RUNS, MOST_MARKERS, TAIL, Output


def held_out(model: Model, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """Each run against its prediction by a fit without it."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    all_simulated, all_predicted = model.held_out()
    fitted = drawing.fitted_rows(model, j)
    simulated = drawing.output_column(all_simulated, j)[fitted]
    predicted = drawing.output_column(all_predicted, j)[fitted]

    ends = [simulated.min(), simulated.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    step = max(1, len(simulated) // MOST_MARKERS)
    size = 14 if len(simulated) < MANY_RUNS else 5
    ax.scatter(simulated[::step], predicted[::step], s=size, alpha=0.7, linewidths=0, zorder=3)
    ax.set(
        xlabel=f"{drawing.axis_label(model, model.output_names_[j])}, simulated", ylabel="Predicted without that run"
    )
    drawing.thin_ticks(ax)
    return ax


def fit(model: Model, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """A model of one input with its runs, and a band of two standard deviations."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    inputs = model.inputs_
    varying = [i for i, marginal in enumerate(inputs.marginals) if not marginal.is_constant]
    if len(varying) != 1:
        raise ValueError(f"fit plots a model of one input; this has {len(varying)}. Use main_effects.")
    i = varying[0]
    X, y = model.runs_
    fitted = drawing.fitted_rows(model, j)
    x = to_numpy(X)[fitted, i]

    marginal = inputs.marginals[i]
    grid = to_numpy(marginal.icdf(np.linspace(TAIL, 1 - TAIL, CURVE_POINTS)))
    if not marginal.is_discrete:
        grid = np.linspace(min(grid[0], x.min()), max(grid[-1], x.max()), CURVE_POINTS)
    points = np.repeat(to_numpy(X)[:1], CURVE_POINTS, axis=0)
    points[:, i] = grid
    means, stds = model.predict(points, return_std=True)
    mean = drawing.output_column(means, j)
    std = drawing.output_column(stds, j)

    size = 14 if len(x) < MANY_RUNS else 4
    ax.scatter(x, drawing.output_column(y, j)[fitted], s=size, color="k", linewidths=0, zorder=3, label="Runs")
    drawing.draw_band(ax, grid, mean, mean - 2 * std, mean + 2 * std, "Two standard deviations")
    ax.set(xlabel=drawing.axis_label(model, inputs.names[i]), ylabel=drawing.axis_label(model, model.output_names_[j]))
    drawing.thin_ticks(ax)
    return ax


def spectrum(model: Surrogate, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """The size of each coefficient by total degree. A fast fall means that polynomials suit the output."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    expansion = model.expansion_
    degrees = to_numpy(expansion.basis.degrees)
    total_degrees = to_numpy(expansion.basis.total_degrees)
    inputs_involved = np.minimum(np.count_nonzero(degrees, axis=1), 3)
    sizes = np.abs(drawing.output_column(expansion.coefficients, j))
    sizes[total_degrees == 0] = 0  # The mean is no part of the spread.
    smallest_shown = np.sort(sizes)[-MOST_MARKERS:][0]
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


def runs(model: Model, ax: Axes | None = None, *, input: str | int = 0) -> Axes:
    """Where the runs lie in one input, as bars, under the share of them that its distribution would put there."""
    ax = drawing.axes_or_new(ax)
    i = model.inputs_.index(input)
    marginal = model.inputs_[i]
    x = model._design_points()[:, i]
    ax.set(xlabel=drawing.axis_label(model, model.inputs_.names[i]), ylabel="Runs")
    ax.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    if isinstance(marginal, Categorical):
        count = len(marginal.labels)
        _draw_counts(ax, marginal, x, np.arange(count + 1) - 0.5)
        labels = [drawing.plain_label(str(label))[:10] for label in marginal.labels]
        ax.set_xticks(range(count), labels, rotation=30 if count < 7 else 90, fontsize="small")
        return ax
    ends = to_numpy(marginal.icdf(np.array([TAIL, 1 - TAIL])))
    low = min(ends[0], x.min())
    high = max(ends[1], x.max())
    margin = 0.03 * marginal.is_discrete * (high - low) if high > low else 1.0
    edges = np.linspace(low - margin, high + margin, int(np.clip(np.sqrt(len(x)), 8, 25)) + 1)
    _draw_counts(ax, marginal, x, edges)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    return ax


def _draw_counts(ax: Axes, marginal: Marginal, x: np.ndarray, edges: np.ndarray) -> None:
    ax.stairs(np.histogram(x, edges)[0], edges, fill=True, alpha=0.45)
    ax.stairs(len(x) * np.diff(to_numpy(marginal.cdf(edges))), edges, color="k", linewidth=1)
