"""Draw the two pictures that the repository holds, so that they show outside the built manual too."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).parents[1]
_NAMES = {"AutoPCE": "torchpce AutoPCE", "PCEGPR": "torchpce PCEGPR"}
_GAIN = 2
_COVERAGE = 5


def draw_report(path: Path) -> None:
    """The top of the report that the README's example writes."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), sync_playwright() as playwright:
        exec(example, {})
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 960, "height": 1205})
        page.goto(Path("report.html").resolve().as_uri())
        page.screenshot(path=path)


def draw_peers(path: Path) -> None:
    """The rows of the benchmarks' first two tables that are for the outputs kept aside."""
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\| Aside .*", page, re.MULTILINE)
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    count = len(rows) // 2
    by_size = {"35 to 160 runs": rows[:count], "30 runs": rows[count:]}

    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    accuracy, honesty = figure.subplots(1, 2, sharey=True)
    _draw_bars(accuracy, by_size, _GAIN, "{:.2f}")
    accuracy.set(title="Accuracy", xlabel="scikit-learn's error over this one (higher is better)", xlim=(0, 1.9))
    _draw_bars(honesty, by_size, _COVERAGE, "{:.0%}")
    honesty.axvline(0.95, color="k", linestyle=":", linewidth=1)
    honesty.set(title="Honesty", xlabel="New runs inside the 95% band (dotted: 95%)", xlim=(0, 1))
    honesty.xaxis.set_major_formatter("{x:.0%}")
    accuracy.set_yticks(range(count), [_NAMES.get(row[1], row[1]) for row in rows[:count]])
    accuracy.invert_yaxis()
    figure.legend(*accuracy.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    # A test compares this with the page, so the chart can't go stale.
    figure.savefig(path, dpi=130, metadata={"Description": "\n".join(lines)})


def _draw_bars(ax: Axes, by_size: dict[str, list[list[str]]], column: int, label_format: str) -> None:
    for (size, rows), shift, colour in zip(by_size.items(), (-0.19, 0.19), ("#1f5f99", "#8fb8de"), strict=True):
        values = [float(row[column]) for row in rows]
        bars = ax.barh([place + shift for place in range(len(rows))], values, 0.36, color=colour, label=size)
        text_colour = "white" if shift < 0 else "black"
        ax.bar_label(bars, fmt=label_format, padding=-27, fontsize="small", color=text_colour)
    ax.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    draw_report(DOCS.resolve() / "images" / "report.png")
    draw_peers(DOCS / "images" / "peers.png")
