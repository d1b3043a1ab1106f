"""Plots of how an output is distributed."""

from collections.abc import Sequence

import numpy as np
import pandas
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import listing
from torchpce.core.estimate import interval_heading
from torchpce.core.outputs import output_place
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.statistics.density import density_from
from torchpce.statistics.output_draws import output_draws
from torchpce.study.answers.answers import Entry, Model, quantiles_of
from torchpce.study.plots import drawing
from torchpce.study.plots.drawing import CURVE_POINTS, TAIL, Output

_CHANCES = (0.4, 0.3, 0.2, 0.1, 0.05, 0.025, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)


def density(model: Model, ax: Axes | None = None, *, output: Output = None, level: float = 0.95) -> Axes:
    """The output's density, with its band where the model has one."""
    j = output_place(model.output_names_, output)
    return OutputShape(model, j, level).draw_density(drawing.axes_or_new(ax))


def conditionals(
    model: StochasticEstimator, ax: Axes | None = None, *, X: ArrayLike | None = None, output: Output = None
) -> Axes:
    """A stochastic model's densities at ``(k, d)`` points; by default at runs of low, middle and high mean."""
    ax = drawing.axes_or_new(ax)
    j = output_place(model.output_names_, output)
    if not isinstance(model, StochasticEstimator):
        raise TypeError(f"conditionals needs StochasticPCE or GLaM; got {type(model).__name__}.")
    if X is None:
        X = _low_middle_and_high_runs(model, j)
    distribution = model.conditional(X, output=j)
    lowest = float(distribution.icdf(TAIL).min())
    highest = float(distribution.icdf(1 - TAIL).max())
    y = np.linspace(lowest, highest, CURVE_POINTS)
    lines = ax.plot(y, to_numpy(distribution.pdf(y[:, None])))

    points = to_numpy(model.inputs_.columns(X))
    labels = [listing([f"{value:.3g}" for value in point], 4) for point in points]
    title = listing(map(drawing.plain_label, model.inputs_.names), 4)
    ax.legend(lines, labels, frameon=False, title=title, fontsize="small", title_fontsize="small")
    ax.set(xlabel=drawing.axis_label(model, model.output_names_[j]), ylabel="Density")
    _, top = ax.get_ylim()
    ax.set_ylim(0, 1.3 * top)  # Room for the legend.
    drawing.thin_ticks(ax)
    return ax


def _low_middle_and_high_runs(model: StochasticEstimator, j: int) -> FloatArray:
    """The ``(3, d)`` runs at the 5%, 50% and 95% quantiles of an output's predicted mean."""
    runs = to_numpy(model.runs_[0])
    by_mean = np.argsort(drawing.output_column(model.predict(runs), j))
    ranks = (np.array([0.05, 0.5, 0.95]) * len(runs)).astype(int)
    return runs[by_mean[ranks]]


def tails(
    model: Model, ax: Axes | None = None, *, output: Output = None, limits: Sequence[float] = (), level: float = 0.95
) -> Axes:
    """The chance of an output below each low value and above each high one, with its band, and lines at ``limits``."""
    j = output_place(model.output_names_, output)
    return OutputShape(model, j, level).draw_tails(drawing.axes_or_new(ax), limits)


class OutputShape:
    """An output's density, and its ``quantiles`` by probability in both tails down to the ``smallest``."""

    def __init__(self, model: Model, j: int, level: float, smallest: float = TAIL) -> None:
        self.label = drawing.axis_label(model, model.output_names_[j])
        self.level = level
        chances = [chance for chance in _CHANCES if chance >= smallest]
        probabilities = [*reversed(chances), 0.5, *(1 - chance for chance in chances)]
        if isinstance(model, StochasticEstimator):
            distribution = model.distribution(output=j)
            y = np.linspace(distribution.icdf(TAIL), distribution.icdf(1 - TAIL), 200)
            self.density = pandas.DataFrame({"value": to_numpy(distribution.pdf(y))}, index=y)
            entries = quantiles_of(model, j, probabilities, level)
        else:
            draws = output_draws(model._analysis(), j)
            self.density = density_from(draws, None, level).to_frame()
            if chances[-1] < TAIL:
                entries = quantiles_of(model, j, probabilities, level)
            else:
                estimate = draws.quantiles(probabilities, level)
                entries = [Entry.of(estimate, k, 0) for k in range(len(probabilities))]
        self.quantiles = dict(zip(probabilities, entries, strict=True))

    def draw_density(self, ax: Axes) -> Axes:
        """As ``density``."""
        frame = self.density
        drawing.draw_band(
            ax, frame.index, frame["value"], frame.get("low"), frame.get("high"), interval_heading(self.level)
        )
        ax.set(xlabel=self.label, ylabel="Density", ylim=(0, None))
        drawing.thin_ticks(ax)
        return ax

    def draw_tails(self, ax: Axes, limits: Sequence[float]) -> Axes:
        """As ``tails``."""
        chances = [min(probability, 1 - probability) for probability in self.quantiles]
        values, _, lows, highs = np.array(list(self.quantiles.values()), dtype=float).T
        colour = ax.plot(values, chances)[0].get_color()
        if np.isfinite(lows).all():
            middle = len(chances) // 2
            for half, label in ((slice(middle + 1), interval_heading(self.level)), (slice(middle, None), None)):
                ax.fill_betweenx(
                    chances[half], lows[half], highs[half], color=colour, alpha=0.25, linewidth=0, label=label
                )
        reach = np.ptp(values)
        near = [limit for limit in limits if values[0] - reach <= limit <= values[-1] + reach]
        for k, limit in enumerate(near):
            ax.axvline(limit, color="#b3362b", linestyle="--", linewidth=1, label=None if k else "Limit")
        if ax.get_legend_handles_labels()[0]:
            # The space between the two tails is empty, and a limit seldom crosses it.
            ax.legend(loc="lower center", fontsize="small", edgecolor="none", framealpha=1)
        ax.set(xlabel=self.label, ylabel="Chance of lying further out", yscale="log", ylim=(min(chances), 1))
        drawing.thin_ticks(ax)
        return ax
