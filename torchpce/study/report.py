"""One HTML file that says how far a fit can be trusted, and what it found. It needs no network and no script."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import silenced
from torchpce.core.estimate import interval_heading
from torchpce.core.files import write_atomically
from torchpce.core.progress import progress
from torchpce.core.version import VERSION
from torchpce.estimators import AutoPCE
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.fitting.summary import Summary
from torchpce.fitting.verdict import Verdict, grade_sentence
from torchpce.statistics import Moments, SobolIndices
from torchpce.study import markup, plots
from torchpce.study.markup import Plot
from torchpce.study.plots import Model

_MOST_DETAILED = 4
_MOST_SERIES = 6
_SHORTEST_SERIES = 3


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    *,
    title: str = "Uncertainty study",
    notes: Sequence[str] = (),
    level: float = 0.95,
) -> None:
    """Cross-validate a fitted model, if that was not done, and write its report, with any ``notes`` of your own."""
    errors = np.atleast_1d(to_numpy(model.cv_error()))
    # The verdict already says what these warnings would, and a name may need letters that the font lacks.
    with silenced():
        summary = model.summary(level)
        body = [
            markup.heading(title, level=1) + markup.small_print(summary.heading),
            _verdict_box(summary),
            *_result_sections(model, summary.verdict, errors, level),
        ]
    if isinstance(model, AutoPCE):
        body += _comparison_section(model)
    body += _inputs_section(model)
    body.append(markup.paragraphs(notes))
    footer = f"Errors are mean squares over the variance. Made by torchpce {VERSION}."
    body.append(markup.small_print(footer))
    write_atomically(path, markup.page(title, body).encode(errors="replace"))


def _verdict_box(summary: Summary) -> str:
    """The grade, the findings, and then the summary's other sentences."""
    verdict = summary.verdict
    parts = [
        markup.paragraphs(verdict.sentences),
        markup.bullets([finding.message for finding in verdict.findings]),
        markup.paragraphs(summary.sentences[len(verdict.sentences) :]),
    ]
    return f'<div class="verdict {verdict.grade}">{"".join(parts)}</div>'


def _result_sections(model: Model, verdict: Verdict, errors: FloatArray, level: float) -> list[str]:
    """The moments of all outputs, and a few in detail. ``errors`` are the ``(m,)`` cross-validation errors."""
    names = model.output_names_
    moments = model.moments(level)
    parts = _moments_section(names, moments, errors, level)

    variances = to_numpy(moments.variance.value).reshape(-1)
    detailed = np.flatnonzero(variances > 0)
    if len(detailed) > _MOST_DETAILED:
        parts += _overview_section(model, level)
        evenly_spaced = (np.arange(_MOST_DETAILED) + 0.5) / _MOST_DETAILED * len(detailed)
        detailed = detailed[evenly_spaced.astype(int)]

    sobol = model.sobol(level)
    for j in progress(detailed.tolist(), "Plotting"):
        parts.append(markup.heading(names[j]))
        if len(names) > 1:
            parts.append(markup.paragraphs([grade_sentence(verdict.grades[names[j]])]))
        parts.append(markup.figures(_plots_of_output(model, j, level, np.isfinite(variances[j]))))
        if np.isfinite(variances[j]):
            parts.append(_indices_table(sobol, j, level))
    return parts


def _moments_section(names: list[str], moments: Moments, errors: FloatArray, level: float) -> list[str]:
    interval = interval_heading(level)
    header = ["Output", "Mean", interval, "Standard deviation", interval, "Error"]
    rows = []
    for j, name in enumerate(names):
        rows.append([name, *moments.mean.cells(0, j), *moments.std.cells(0, j), f"{errors[j]:.2g}"])
    return [markup.heading("Mean and spread"), markup.table(header, rows)]


def _overview_section(model: Model, level: float) -> list[str]:
    names = model.output_names_
    summed = partial(plots.indices, model, level=level, aggregate=True)
    chosen = [Plot(summed, "Sobol' indices, with the variances summed over all outputs.")]
    for outputs in _numbered_series(names):
        draw = partial(plots.series, model, outputs=outputs, level=level)
        members = names[outputs]
        chosen.append(Plot(draw, f"Total indices from {members[0]} to {members[-1]}."))
    return [
        markup.heading("All outputs"),
        markup.figures(chosen),
        markup.paragraphs([f"{_MOST_DETAILED} of the {len(names)} outputs follow in detail."]),
    ]


def _numbered_series(names: list[str]) -> list[slice]:
    """Stretches of outputs whose names differ only in their numbers."""
    stems = [re.sub(r"[\d.]+", "", name) for name in names]
    stretches = []
    start = 0
    for _, members in groupby(stems):
        length = len(list(members))
        if length >= _SHORTEST_SERIES:
            stretches.append(slice(start, start + length))
        start += length
    return stretches[:_MOST_SERIES]


def _plots_of_output(model: Model, j: int, level: float, has_variance: bool) -> list[Plot]:
    chosen = []

    def add(plot: Callable[..., Axes], caption: str, **options: float) -> None:
        chosen.append(Plot(partial(plot, model, output=j, **options), caption))

    varying = [marginal for marginal in model.inputs_.marginals if not marginal.is_constant]
    _, y = model.runs_
    is_real = not np.iscomplexobj(to_numpy(y))

    if len(varying) == 1:
        add(plots.fit, "The fit and the runs.")
    elif has_variance:
        caption = "Which inputs matter. A total index adds an input's interactions to its own effect."
        add(plots.indices, caption, level=level)
    add(plots.held_out, "Each run, predicted by a fit without it. Points on the line are predicted exactly.")
    if is_real:
        add(plots.density, "How the output is distributed.", level=level)
    if isinstance(model, StochasticEstimator):
        add(plots.conditionals, "The simulator's own scatter, at three of the runs.")
        return chosen
    if not has_variance:
        return chosen
    if is_real:
        add(plots.main_effects, "How the output's mean moves with each of the main inputs.")
    add(plots.spectrum, "The polynomial terms. Where they fall fast with the degree, the output is smooth.")
    return chosen


def _indices_table(sobol: SobolIndices, j: int, level: float) -> str:
    """One output's indices, the largest first."""
    names = sobol.total.names
    totals = sobol.total.grid("value")
    assert names is not None and totals is not None
    ranking = np.argsort(-totals[:, j], kind="stable")
    rows = [[names[i], *sobol.total.cells(i, j), *sobol.first.cells(i, j)] for i in ranking]
    interval = interval_heading(level)
    return markup.table(["Input", "Total index", interval, "First-order", interval], rows)


def _comparison_section(model: AutoPCE) -> list[str]:
    header = ["Method", "Error on runs left out", "Folds", "Result", "Weight"]
    return [markup.heading("Methods compared"), markup.table(header, model.comparison_.cells())]


def _inputs_section(model: Model) -> list[str]:
    rows = [[name, model.inputs_[name]] for name in model.inputs_.names]
    return [markup.heading("Inputs"), markup.table(["Input", "Distribution"], rows, "text")]
