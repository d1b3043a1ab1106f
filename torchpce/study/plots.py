"""Plots of a fitted model. Each draws on ``ax``, or on a new figure, and returns the ``Axes``.

With several outputs, ``output`` picks one by name or place.
"""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import check_count, listing
from torchpce.core.estimate import Estimate, interval_heading
from torchpce.core.outputs import output_place

__all__ = ["conditionals", "density", "fit", "held_out", "indices", "main_effects", "series", "spectrum"]

_MOST_MARKERS, _LONGEST_LABEL = 3000, 28
Output = str | int | None


def indices(
    model: Any, ax: Axes | None = None, *, output: Output = None, most: int = 15, level: float = 0.95, **options: Any
) -> Axes:
    """First-order and total Sobol' indices of the ``most`` important inputs. Other options go to ``model.sobol``."""
    ax, sobol = _axes(ax), model.sobol(level, **options)
    j = 0 if options.get("aggregate") else output_place(model.output_names_, output)
    totals = np.nan_to_num(sobol.total.grid("value")[:, j])
    order, rest = np.split(np.argsort(-totals, kind="stable"), [check_count("most", most)])
    for offset, name, estimate in ((-0.2, "Total", sobol.total), (0.2, "First-order", sobol.first)):
        value, low, high = _with_interval(estimate, (order, j))
        errors = None if low is None else np.nan_to_num([value - low, high - value])
        ax.barh(np.arange(len(order)) + offset, value, 0.4, xerr=errors, label=name, error_kw={"linewidth": 1})
    ax.set_yticks(range(len(order)), [_text(sobol.total.names[i]) for i in order])
    label = "Share of the variance" if sobol.total.share else "Variance"
    label += f", with {interval_heading(sobol.total.level)}s" if sobol.total.level else ""
    ax.set(xlabel=label + (f"\n{len(rest)} more inputs, none above {totals[rest].max():.2g}" if len(rest) else ""))
    ax.set(ylim=(len(order) - 0.4, -0.6), xlim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def held_out(model: Any, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """Each run against its prediction by a fit that never saw it."""
    ax, j = _axes(ax), output_place(model.output_names_, output)
    y, predicted = (_column(each, j) for each in model.held_out())
    step = max(1, len(y) // _MOST_MARKERS)
    ax.plot(*[[y.min(), y.max()]] * 2, color="0.6", linewidth=1)
    ax.scatter(y[::step], predicted[::step], s=14 if len(y) < 300 else 5, alpha=0.7, linewidths=0, zorder=3)
    ax.set(xlabel=f"{_text(model.output_names_[j])}, simulated", ylabel="Predicted without that run")
    return _few_ticks(ax)


def density(model: Any, ax: Axes | None = None, *, output: Output = None, level: float = 0.95) -> Axes:
    """The output's density, with its band where the model has one."""
    ax, j = _axes(ax), output_place(model.output_names_, output)
    if hasattr(model, "density"):
        frame = model.density(level=level, output=j).to_frame()
        _band(ax, frame.index, frame["value"], frame.get("low"), frame.get("high"), interval_heading(level))
    else:
        law = model.distribution(output=j)
        y = np.linspace(law.icdf(1e-3), law.icdf(1 - 1e-3), 200)
        ax.plot(y, law.pdf(y))
    ax.set(xlabel=_text(model.output_names_[j]), ylabel="Density", ylim=(0, None))
    return _few_ticks(ax)


def main_effects(model: Any, ax: Axes | None = None, *, output: Output = None, most: int = 6) -> Axes:
    """The output's mean given each of the ``most`` important inputs."""
    ax, j = _axes(ax), output_place(model.output_names_, output)
    order = np.argsort(-np.nan_to_num(model.sobol().first.grid("value")[:, j]), kind="stable")[
        : check_count("most", most)
    ]
    frame = model.main_effects(order.tolist(), output=j)
    lines = [ax.plot(frame.index, frame[name], linestyle=("-", "--")[k % 2])[0] for k, name in enumerate(frame)]
    _legend(ax, lines, list(frame))
    ax.set(xlabel="Quantile of the input", ylabel=f"Mean of {_text(model.output_names_[j])}", xlim=(0, 1))
    return ax


def spectrum(model: Any, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """The size of each coefficient by total degree. A fast fall means that polynomials suit the output."""
    ax, j, expansion = _axes(ax), output_place(model.output_names_, output), model.expansion_
    sizes, degrees = np.abs(_column(expansion.coefficients, j)), to_numpy(expansion.basis.degrees)
    totals, orders = degrees.sum(axis=1), np.minimum((degrees > 0).sum(axis=1), 3)
    sizes = sizes * (totals > 0)
    shown = (sizes > 1e-8 * sizes.max()) & (sizes >= np.sort(sizes)[-_MOST_MARKERS:][0])
    for order, label in enumerate(("One input", "Two inputs", "More"), start=1):
        if (rows := shown & (orders == order)).any():
            ax.scatter(
                totals[rows] + 0.2 * (order - 2),
                sizes[rows] / np.linalg.norm(sizes),
                s=10,
                alpha=0.7,
                linewidths=0,
                label=label,
            )
    ax.set(
        xlabel="Total degree",
        ylabel="Coefficient over the output's deviation",
        yscale="log" if shown.any() else "linear",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if shown.any():
        ax.legend(frameon=False, loc="upper right")
    return ax


def fit(model: Any, ax: Axes | None = None, *, output: Output = None) -> Axes:
    """A model of one input with its runs, and a band of two standard deviations."""
    ax, j, inputs = _axes(ax), output_place(model.output_names_, output), model.inputs_
    varying = [i for i, law in enumerate(inputs.marginals) if not law.is_constant]
    if len(varying) != 1:
        raise ValueError(f"fit plots a model of one input; this has {len(varying)}. Use main_effects.")
    X, y = model.runs_
    x = to_numpy(X)[:, varying[0]]
    points = np.repeat(to_numpy(X)[:1], 300, axis=0)
    law = inputs.marginals[varying[0]]
    grid = law.icdf(np.linspace(1e-3, 1 - 1e-3, 300))
    points[:, varying[0]] = grid = (
        grid if law.is_discrete else np.linspace(min(grid[0], x.min()), max(grid[-1], x.max()), 300)
    )
    mean, std = (_column(each, j) for each in model.predict(points, return_std=True))
    ax.scatter(x, _column(y, j), s=14 if len(x) < 300 else 4, color="k", linewidths=0, zorder=3, label="Runs")
    _band(ax, grid, mean, mean - 2 * std, mean + 2 * std, "Two deviations")
    ax.set(xlabel=_text(inputs.names[varying[0]]), ylabel=_text(model.output_names_[j]))
    return _few_ticks(ax)


def series(
    model: Any,
    ax: Axes | None = None,
    *,
    x: Any = None,
    outputs: slice = slice(None),
    most: int = 6,
    level: float = 0.95,
) -> Axes:
    """The total indices of the ``most`` important inputs along a slice of the ``outputs``, placed at ``x``."""
    ax, total, names = _axes(ax), model.sobol(level).total, model.output_names_[outputs]
    value, low, high = _with_interval(total, (slice(None), outputs))
    places = np.arange(len(names)) if x is None else to_numpy(x)
    if places.shape != (len(names),):
        raise ValueError(f"x must hold one value for each of the {len(names)} outputs; got shape {places.shape}.")
    order, lines = np.argsort(-np.nan_to_num(value).mean(axis=1), kind="stable")[: check_count("most", most)], []
    for i in order:
        lines += ax.plot(places, value[i])
        if low is not None and high is not None:
            ax.fill_between(places, low[i], high[i], color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    if x is None:
        ticks = np.unique(np.linspace(0, len(names) - 1, 5).round().astype(int))
        stem = re.split(r"\d", names[0])[0]
        stem = stem if all(name.startswith(stem) and name != stem for name in names) else ""
        labels = [_text(names[k].removeprefix(stem)) for k in ticks]
        ax.set_xticks(ticks, labels, rotation=20, horizontalalignment="right")
        ax.set_xlabel(_text(stem.rstrip("_ ")))
    _legend(ax, lines, [total.names[i] for i in order])
    ax.set(ylabel="Total index", ylim=(0, 1.02))
    return ax


def conditionals(model: Any, ax: Axes | None = None, *, X: Any = None, output: Output = None) -> Axes:
    """A stochastic model's densities at ``(k, d)`` points; by default at runs of low, middle and high mean."""
    ax, j = _axes(ax), output_place(model.output_names_, output)
    if not hasattr(model, "conditional"):
        raise TypeError(f"conditionals needs StochasticPCE or GLaM; got {type(model).__name__}.")
    if X is None:
        runs = to_numpy(model.runs_[0])
        X = runs[np.argsort(_column(model.predict(runs), j))[(np.array([0.05, 0.5, 0.95]) * len(runs)).astype(int)]]
    law, points = model.conditional(X, output=j), to_numpy(model.inputs_.columns(X))
    y = np.linspace(float(law.icdf(1e-3).min()), float(law.icdf(1 - 1e-3).max()), 300)
    labels = [listing((f"{value:.3g}" for value in row), 4) for row in points]
    ax.legend(
        ax.plot(y, to_numpy(law.pdf(y[:, None]))),
        labels,
        frameon=False,
        title=listing(map(_text, model.inputs_.names), 4),
        fontsize="small",
        title_fontsize="small",
    )
    ax.set(xlabel=_text(model.output_names_[j]), ylabel="Density")
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    return _few_ticks(ax)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def _column(values: Any, j: int) -> np.ndarray:
    """One output's values, or their magnitudes if they are complex."""
    column = to_numpy(values).reshape(len(values), -1)[:, j]
    return np.abs(column) if np.iscomplexobj(column) else column


def _with_interval(estimate: Estimate, places: tuple[Any, Any]) -> list[Any]:
    return [None if (grid := estimate.grid(field)) is None else grid[places] for field in ("value", "low", "high")]


def _text(name: str) -> str:
    """A user's name as plain text: Matplotlib would read dollars as a formula."""
    name = " ".join(name.split())
    return (name if len(name) <= _LONGEST_LABEL else f"{name[:14]}…{name[-13:]}").replace("$", r"\$")


def _legend(ax: Axes, lines: list[Any], names: list[str]) -> None:
    # A leading underscore would hide an entry.
    labels = [f" {_text(name)}" for name in names]
    ax.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _band(ax: Axes, x: Any, value: Any, low: Any, high: Any, label: str) -> None:
    (line,) = ax.plot(x, value)
    if low is not None:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
        ax.legend(frameon=False)


def _few_ticks(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return ax
