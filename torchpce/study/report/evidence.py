"""The plots and the tables behind the findings."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.core.estimate import Estimate, interval_heading
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.estimators.surrogate import Surrogate
from torchpce.study import plots
from torchpce.study.answers.answers import Answers
from torchpce.study.plots.distributions import OutputShape
from torchpce.study.plots.drawing import largest_first, plain_label, values_of
from torchpce.study.plots.sensitivity import draw_pairs
from torchpce.study.report import markup
from torchpce.study.report.findings import drivers
from torchpce.study.report.markup import Plot
from torchpce.study.report.series import Series

_MOST_INPUTS_PLOTTED = 48


def output_figures(answers: Answers, j: int, shape: OutputShape | None, pairs: Estimate | None) -> str:
    """An output's plots, given its ``shape`` unless it is complex, and ``pairs`` if it has interactions."""
    model = answers.model
    level = answers.level
    chosen = []

    def add(plot: Callable[..., Axes], caption: str, **options: float) -> None:
        chosen.append(Plot(partial(plot, model, output=j, **options), caption))

    varying = [marginal for marginal in model.inputs_.marginals if not marginal.is_constant]
    has_variance = np.isfinite(values_of(answers.moments.variance)[0, j])
    if shape is not None:
        limits = [limit.threshold for limit, _ in answers.exceedance[j]]
        caption = "The tails: on the left the chance of a lower value, and on the right that of a higher one."
        chosen.append(Plot(partial(shape.draw_tails, limits=limits), caption))
        chosen.append(Plot(shape.draw_density, "How the output is distributed."))
    if len(varying) == 1:
        add(plots.fit, "The fit and the runs.")
    elif has_variance:
        add(
            plots.indices,
            "Which inputs matter. A total index adds an input's interactions to its own effect.",
            level=level,
        )
    if pairs is not None:
        chosen.append(Plot(partial(draw_pairs, pairs, j), "Interactions: what two inputs do only together."))
    if isinstance(model, StochasticEstimator):
        add(plots.conditionals, "The simulator's own scatter, at three of the runs.")
    elif has_variance and shape is not None and len(varying) > 1:
        add(plots.main_effects, "Which way the output moves as each main input goes from low to high.")
    if isinstance(model, Surrogate) and has_variance and shape is not None:
        for i in [i for i in drivers(answers, [j]) if i in model.inputs_.categories]:
            add(plots.label_effects, f"The output's mean for each label of {model.inputs_.names[i]}.", input=i)
    add(plots.held_out, "Each run, predicted by a fit without it. Points on the line are predicted exactly.")
    return markup.figures(chosen)


def indices_table(answers: Answers, j: int, most: int | None = None) -> str:
    """One output's indices, the largest first."""
    sobol = answers.sobol
    columns = {"Total index": sobol.total, "First-order": sobol.first}
    if answers.shapley is not None:
        columns["Shapley effect"] = answers.shapley
    if np.isnan(values_of(sobol.total)[:, j]).all():
        return ""
    names = answers.model.inputs_.names
    header = ["Input", *(text for name in columns for text in (name, interval_heading(answers.level)))]
    rows = []
    for i in sobol.total.ranking(j)[:most]:
        rows.append([names[i], *(text for estimate in columns.values() for text in estimate.cells(i, j))])
    return markup.table(header, rows)


def series_figures(answers: Answers, series: Series, ranges: FloatArray) -> str:
    """A curve's range and its indices along its own axis, given the ``(5, m)`` ranges of all outputs."""
    low, lower_quartile, median, upper_quartile, high = ranges[:, series.outputs]
    unit = answers.unit(series.outputs[0])

    def draw_range(ax: Axes) -> Axes:
        ax.fill_between(series.axis, low, high, color="C0", alpha=0.2, linewidth=0, label="95 of 100 cases")
        ax.fill_between(series.axis, lower_quartile, upper_quartile, color="C0", alpha=0.4, linewidth=0, label="Half")
        ax.plot(series.axis, median, label="Median")
        ax.legend(frameon=False, fontsize="small")
        ax.set_ylabel(plain_label(series.name) + (f" ({plain_label(unit)})" if unit else ""))
        return _along(series, ax)

    def draw_indices(ax: Axes) -> Axes:
        plots.series(answers.model, ax, x=series.axis, outputs=series.outputs, level=answers.level)
        return _along(series, ax)

    captions = ("The range of the curve.", "Which inputs matter where along it.")
    return markup.figures(map(Plot, (draw_range, draw_indices), captions))


def _along(series: Series, ax: Axes) -> Axes:
    if series.axis.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    if series.is_logarithmic:
        ax.set_xscale("log")
    ax.set_xlabel(plain_label(series.axis_name))
    return ax


def inputs_section(answers: Answers) -> list[str]:
    """The distributions that every result is for, and where the runs lie in them."""
    model = answers.model
    inputs = model.inputs_
    importance = np.nan_to_num(values_of(answers.sobol.total)[:, answers.places]).max(axis=1)
    ranking = largest_first(importance).tolist()
    X = model._design_points()
    rows = []
    for i in ranking:
        name = inputs.names[i]
        reach = f"{X[:, i].min():.4g} to {X[:, i].max():.4g}"
        if i in inputs.categories:
            reach = listing(inputs.categories[i].labels_at(np.unique(X[:, i])), 12)
        rows.append([name, inputs[i], model.units_.get(name, ""), reach])
    plotted = [i for i in ranking if not inputs[i].is_constant][:_MOST_INPUTS_PLOTTED]
    histograms = [Plot(partial(plots.runs, model, input=i), f"The runs in {inputs.names[i]}") for i in plotted]
    explanation = (
        "Every result is for these distributions. The bars count the runs, and each line shows where the distribution "
        "would put them. Where a line has no bar under it, the results rest on extrapolation."
    )
    return [
        markup.heading("The inputs"),
        markup.paragraphs([explanation]),
        markup.figures(histograms, small=True),
        markup.table(["Input", "Distribution", "Unit", "Runs"], rows, "text"),
    ]
