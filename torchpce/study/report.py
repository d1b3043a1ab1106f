"""One HTML file that says how far a fit can be trusted, and what it found. It needs no network and no script."""

import base64
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchpce
from torchpce.core.arrays import to_numpy
from torchpce.core.errors import TorchPCEWarning
from torchpce.core.estimate import interval_heading
from torchpce.core.files import write_atomically
from torchpce.core.progress import progress
from torchpce.fitting.summary import verdict
from torchpce.study import plots

_MOST_DETAILED, _MOST_SERIES, _LONG_TABLE = 4, 6, 15
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
.verdict { padding: .2rem 1.2rem; border-left: 6px solid #52708f; background: #f0f4f8 }
.verdict p:first-child { font-size: 1.2rem; font-weight: 600 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e4e8ed }
th:first-child, td:first-child, .text td, .text th { text-align: left }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption, .quiet { color: #566170; font-size: .9rem } summary { cursor: pointer }
"""


def write_report(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str = "Uncertainty study",
    notes: Sequence[str] = (),
    level: float = 0.95,
) -> None:
    """Cross-validate a fitted model, if that was not done, and write its report, with any ``notes`` of your own."""
    errors = np.atleast_1d(to_numpy(model.cv_error()))
    # The verdict already says what these warnings would, and a name may need letters that the font lacks.
    with warnings.catch_warnings(action="ignore", category=TorchPCEWarning):
        warnings.filterwarnings("ignore", "Glyph")
        summary = model.summary(level)
        body = [f"<h1>{escape(title)}</h1><p class=quiet>{escape(summary.heading)}</p>"]
        body += [f"<div class=verdict>{_paragraphs(summary.sentences)}</div>", *_results(model, errors, level)]
    if hasattr(model, "comparison_"):
        rows = [
            [name, f"{error:.2g}" if folds else "", folds, fate] for name, error, folds, fate in model.comparison_.rows
        ]
        body += ["<h2>Methods compared</h2>", _table(["Method", "Error on the folds", "Folds", "Result"], rows)]
    laws = [[name, model.inputs_[name]] for name in model.inputs_.names]
    body += ["<h2>Inputs</h2>", _table(["Input", "Distribution"], laws, "text"), _paragraphs(notes)]
    body.append(
        f"<p class=quiet>Errors are mean squares over the variance. Made by torchpce {torchpce.__version__}.</p>"
    )
    head = f'<meta charset=utf-8><meta name=viewport content="width=device-width"><title>{escape(title)}</title>'
    page = "\n".join([f"<!doctype html><html lang=en>{head}<style>{_STYLE}</style><body>", *body, "</body></html>\n"])
    write_atomically(path, page.encode(errors="replace"))


def _results(model: Any, errors: np.ndarray, level: float) -> list[str]:
    moments, names, interval = model.moments(level), model.output_names_, interval_heading(level)
    rows = [
        [name, *moments.mean.cells(0, j), *moments.std.cells(0, j), f"{errors[j]:.2g}"] for j, name in enumerate(names)
    ]
    parts = [
        "<h2>Mean and spread</h2>",
        _table(["Output", "Mean", interval, "Standard deviation", interval, "Error"], rows),
    ]
    varying = np.flatnonzero(to_numpy(moments.variance.value).reshape(-1) > 0)
    if len(varying) > _MOST_DETAILED:
        figures = [
            (
                partial(plots.indices, model, level=level, aggregate=True),
                "Sobol' indices, with the variances summed over all outputs.",
            )
        ]
        figures += [
            (
                partial(plots.series, model, outputs=each, level=level),
                f"Total indices from {names[each][0]} to {names[each][-1]}.",
            )
            for each in _series(names)
        ]
        parts += [
            "<h2>All outputs</h2>",
            _figures(figures),
            f"<p>{_MOST_DETAILED} of the {len(names)} outputs follow in detail.</p>",
        ]
        varying = varying[((np.arange(_MOST_DETAILED) + 0.5) / _MOST_DETAILED * len(varying)).astype(int)]
    sobol = model.sobol(level)
    for j in progress(varying.tolist(), "Plotting"):
        order = np.argsort(-sobol.total.grid("value")[:, j], kind="stable")
        rows = [[sobol.total.names[i], *sobol.total.cells(i, j), *sobol.first.cells(i, j)] for i in order]
        parts.append(f"<h2>{escape(names[j])}</h2>")
        parts += [] if len(names) == 1 or hasattr(model, "conditional") else [_paragraphs([verdict(errors[j])])]
        parts += [
            _figures(_plots_of(model, j, level)),
            _table(["Input", "Total index", interval, "First-order", interval], rows),
        ]
    return parts


def _plots_of(model: Any, j: int, level: float) -> list[tuple[Callable[..., Any], str]]:
    real = not np.iscomplexobj(to_numpy(model.runs_[1]))
    chosen: list[tuple[Callable[..., Any], str]] = [
        (
            partial(plots.indices, level=level),
            "Which inputs matter. A total index adds an input's interactions to its own effect.",
        ),
        (plots.held_out, "Each run, predicted by a fit that never saw it. Points on the line are predicted exactly."),
        *[(partial(plots.density, level=level), "How the output is distributed.")] * real,
    ]
    if hasattr(model, "conditional"):
        chosen.append((plots.conditionals, "The simulator's own scatter, at three of the runs."))
    else:
        chosen += [(plots.main_effects, "How the output's mean moves with each of the main inputs.")] * real
        chosen.append(
            (plots.spectrum, "The polynomial terms. Where they fall fast with the degree, the output is smooth.")
        )
    if sum(not law.is_constant for law in model.inputs_.marginals) == 1:
        chosen[0] = (plots.fit, "The fit and the runs.")
    return [(partial(plot, model, output=j), caption) for plot, caption in chosen]


def _series(names: list[str]) -> list[slice]:
    """Stretches of outputs whose names differ only in their numbers."""
    groups = [
        [j for j, _ in each] for _, each in groupby(enumerate(names), lambda pair: re.sub(r"[\d.]+", "", pair[1]))
    ]
    return [slice(group[0], group[-1] + 1) for group in groups if len(group) > 2][:_MOST_SERIES]


def _figures(figures: Iterable[tuple[Callable[..., Any], str]]) -> str:
    parts = []
    for draw, caption in figures:
        figure, image = Figure(figsize=(5.6, 3.9), layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot()).spines[["top", "right"]].set_visible(False)
        figure.savefig(image, format="png", dpi=160)
        source, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
        parts.append(
            f'<figure><img alt="{text}" src="data:image/png;base64,{source}"><figcaption>{text}</figcaption></figure>'
        )
    return f"<div class=figures>{''.join(parts)}</div>"


def _paragraphs(sentences: Iterable[str]) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]], kind: str = "numbers") -> str:
    lines = [("th", header), *(("td", row) for row in rows)]
    cells = ("".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) for tag, row in lines)
    table = f"<table class={kind}>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
    return (
        table
        if len(rows) <= _LONG_TABLE
        else f"<details><summary>Show the table of {len(rows)} rows</summary>{table}</details>"
    )
