"""The pieces of a self-contained HTML page. Each function escapes the text that it is given."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0; line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
h3 { margin: 1.6rem 0 .4rem } h1, h2, h3 { overflow-wrap: anywhere; break-after: avoid }
a { color: #1d5c96 } li { margin: .35rem 0 } ul { padding-left: 1.3rem }
.verdict { padding: .2rem 1.2rem; border-left: 6px solid #52708f; background: #f0f4f8 }
.good { border-color: #2e7d4f } .rough { border-color: #c77c11 } .poor { border-color: #b3362b }
.verdict p:first-child { font-size: 1.2rem; font-weight: 600 }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e8ed } td { white-space: nowrap }
th:first-child, td:first-child, .text td, .text th, .ends th:last-child, .ends td:last-child {
    text-align: left; white-space: normal }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
.small { grid-template-columns: repeat(auto-fill, minmax(9.5rem, 1fr)); gap: .4rem }
figure { margin: 0 } img { width: 100% } figure, tr, li { break-inside: avoid }
figcaption, .quiet { color: #566170; font-size: .9rem } summary { cursor: pointer; overflow-wrap: anywhere }
@page { margin: 16mm }
@media print {
    body { font-size: 10pt; margin: 0; padding: 0; max-width: none } a { color: inherit; text-decoration: none }
    .verdict { print-color-adjust: exact } .wide { overflow: visible } th, td { padding: .1rem .4rem }
    table, figcaption, .quiet { font-size: 8pt } .screen, details:not([open]) { display: none }
    .verdict, .wide:not(:has(tr:nth-child(25))) { break-inside: avoid }
    .figures { display: block; break-before: avoid }
    figure { display: inline-block; width: 47%; margin: 0 1.5% 2mm; vertical-align: top }
    .small figure { width: 21% }
}
"""


class Link(NamedTuple):
    """Text that leads to a place in the page."""

    text: str
    anchor: str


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


def heading(text: str, level: int = 2, anchor: str = "") -> str:
    """The heading of a section, or at level 1 of the page."""
    attribute = f' id="{escape(anchor)}"' if anchor else ""
    return f"<h{level}{attribute}>{escape(text)}</h{level}>"


def folded(title: str, body: Iterable[str], anchor: str) -> str:
    """Pieces of HTML that a click on the title shows. A link to the anchor does too."""
    return f'<details><summary>{escape(title)}</summary><div id="{escape(anchor)}">{"".join(body)}</div></details>'


def paragraphs(sentences: Iterable[str]) -> str:
    """A paragraph for each sentence."""
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def paragraph_with_link(text: str, link: Link) -> str:
    """A sentence that ends in a link."""
    return f"<p>{escape(text)} {_cell(link)}.</p>"


def bullets(sentences: Sequence[str]) -> str:
    """A list, or nothing if there are no sentences."""
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def led_bullets(sentences: Mapping[str, str]) -> str:
    """A list whose items open with their keys, in bold."""
    items = (f"<li><strong>{escape(lead)}.</strong> {escape(text)}</li>" for lead, text in sentences.items() if text)
    return f"<ul>{''.join(items)}</ul>"


def small_print(text: str) -> str:
    """A paragraph in small, grey letters."""
    return f"<p class=quiet>{escape(text)}</p>"


def table(header: Sequence[str], rows: Sequence[Sequence[object]], kind: str = "numbers") -> str:
    """A table of ``"numbers"``, of ``"text"``, or one whose ``"ends"`` are text. It scrolls on a narrow screen."""
    body = "".join(_table_row("td", row) for row in rows)
    return f"<div class=wide><table class={kind}><thead>{_table_row('th', header)}</thead>{body}</table></div>"


def _table_row(tag: str, values: Sequence[object]) -> str:
    return f"<tr>{''.join(f'<{tag}>{_cell(value)}</{tag}>' for value in values)}</tr>"


def _cell(value: object) -> str:
    if isinstance(value, Link):
        return f'<a href="#{escape(value.anchor)}">{escape(value.text)}</a>'
    return escape(str(value))


def figures(plots: Iterable[Plot], small: bool = False) -> str:
    """A grid of plots, as embedded images. The captions of ``small`` ones only describe them to a screen reader."""
    return f'<div class="figures{" small" * small}">{"".join(_figure(plot, small) for plot in plots)}</div>'


def _figure(plot: Plot, small: bool) -> str:
    figure = Figure(figsize=(2.4, 1.8) if small else (5.6, 3.7), layout="constrained")
    ax = plot.draw(ax=figure.add_subplot())
    ax.spines[["top", "right"]].set_visible(False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode()
    caption = escape(plot.caption)
    image = f'<img alt="{caption}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}</figure>" if small else f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
