"""The pieces of a self-contained HTML page. Each function escapes the text that it is given."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_LONGEST_OPEN_TABLE = 15
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
.verdict { padding: .2rem 1.2rem; border-left: 6px solid #52708f; background: #f0f4f8 }
.good { border-color: #2e7d4f } .rough { border-color: #c77c11 } .poor { border-color: #b3362b }
.verdict li { margin: .5rem 0 }
.verdict p:first-child { font-size: 1.2rem; font-weight: 600 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e4e8ed }
th:first-child, td:first-child, .text td, .text th { text-align: left }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption, .quiet { color: #566170; font-size: .9rem } summary { cursor: pointer }
"""


@dataclass(frozen=True)
class Plot:
    """A function that draws on the axes given as ``ax=``, and the caption below it."""

    draw: Callable[..., Axes]
    caption: str


def page(title: str, body: Iterable[str]) -> str:
    """A whole document around pieces of HTML."""
    head = f'<meta charset=utf-8><meta name=viewport content="width=device-width"><title>{escape(title)}</title>'
    opening = f"<!doctype html><html lang=en>{head}<style>{_STYLE}</style><body>"
    return "\n".join([opening, *body, "</body></html>\n"])


def heading(text: str, level: int = 2) -> str:
    """The heading of a section, or at level 1 of the page."""
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraphs(sentences: Iterable[str]) -> str:
    """A paragraph for each sentence."""
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def bullets(sentences: Sequence[str]) -> str:
    """A list, or nothing if there are no sentences."""
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def small_print(text: str) -> str:
    """A paragraph in small, grey letters."""
    return f"<p class=quiet>{escape(text)}</p>"


def table(header: Sequence[str], rows: Sequence[Sequence[object]], kind: str = "numbers") -> str:
    """A table of ``"numbers"`` or of ``"text"``, folded away if it is long."""
    body = "".join(_table_row("td", row) for row in rows)
    whole = f"<table class={kind}>{_table_row('th', header)}{body}</table>"
    if len(rows) <= _LONGEST_OPEN_TABLE:
        return whole
    return f"<details><summary>Show the table of {len(rows)} rows</summary>{whole}</details>"


def _table_row(tag: str, values: Sequence[object]) -> str:
    cells = "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"


def figures(plots: Iterable[Plot]) -> str:
    """A grid of plots, as embedded images."""
    return f"<div class=figures>{''.join(map(_figure, plots))}</div>"


def _figure(plot: Plot) -> str:
    figure = Figure(figsize=(5.6, 3.9), layout="constrained")
    ax = plot.draw(ax=figure.add_subplot())
    ax.spines[["top", "right"]].set_visible(False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160)
    encoded = base64.b64encode(png.getvalue()).decode()
    caption = escape(plot.caption)
    image = f'<img alt="{caption}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
