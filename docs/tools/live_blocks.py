"""A Sphinx extension that runs the code on a Markdown page, and shows what it prints and draws.

The ``python`` blocks of a page share one namespace. In a ``console`` block, each line is ``$ torchpce ...`` or
``$ cat FILE``. A page works in a folder of its own, which starts with the tutorials' data files. An exception, or a
command that fails, is an error of the build. ``sh`` blocks are only shown.
"""

import contextlib
import io
import shlex
import tempfile
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging

_DATA_SUFFIXES = (".csv", ".toml")
_FIGURES = "_figures"
_LOG = logging.getLogger(__name__)


def run_page(data_files: dict[str, bytes], app: Sphinx, page: nodes.document) -> None:
    """Run a page's blocks in order, and add their results to it."""
    name = app.env.docname
    source = Path(app.srcdir)
    if app.env.doc2path(name).suffix != ".md":
        return
    blocks = [block for block in page.findall(nodes.literal_block) if block.get("language") in ("python", "console")]
    namespace = {"__name__": "manual"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file, content in data_files.items():
            Path(file).write_bytes(content)
        for number, block in enumerate(blocks):
            try:
                if block["language"] == "console":
                    results = _transcript(block)
                else:
                    printed = _printed(partial(exec, block.astext(), namespace))
                    results = [block.deepcopy(), *printed, *_figures(source, f"{name}-{number}")]
            except Exception:
                _LOG.error("This block fails.\n%s", traceback.format_exc(), location=block)
                return
            block.replace_self(results)


def _printed(work: Callable[[], object]) -> list[nodes.Node]:
    """Do some work, and give what it prints and warns of."""
    stream = io.StringIO()
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        work()
    text = stream.getvalue().rstrip()
    return [nodes.literal_block(text, text, language="none", classes=["printed"])] if text else []


def _figures(source: Path, stem: str) -> list[nodes.Node]:
    """Save and close the open figures."""
    images: list[nodes.Node] = []
    for number in plt.get_fignums():
        path = Path(_FIGURES, f"{stem.replace('/', '-')}-{number}.png")
        (source / _FIGURES).mkdir(exist_ok=True)
        plt.figure(number).savefig(source / path)
        images.append(nodes.image(uri=f"/{path.as_posix()}", alt="The figure that the code above draws"))
    plt.close("all")
    return images


def _transcript(block: nodes.literal_block) -> list[nodes.Node]:
    """Each command, followed by what it prints."""
    results: list[nodes.Node] = []
    for line in block.astext().splitlines():
        results.append(nodes.literal_block(line, line, language="console"))
        results += _printed(partial(_run_command, line))
    return results


def _run_command(line: str) -> None:
    from torchpce.study.cli import main

    match shlex.split(line):
        case ["$", "cat", path]:
            print(Path(path).read_text(encoding="utf-8"))
        case ["$", "torchpce", *arguments]:
            if main(arguments) != 0:
                raise RuntimeError(f"{line} fails. Run it by hand to see why.")
        case _:
            raise ValueError(f"Expected '$ torchpce ...' or '$ cat FILE'; got {line!r}.")


def setup(app: Sphinx) -> dict[str, Any]:
    """Sphinx calls this."""
    matplotlib.use("agg")
    # They are read now, before the tutorials write more files beside them.
    paths = [path for path in Path(app.srcdir, "scripts").iterdir() if path.suffix in _DATA_SUFFIXES]
    data_files = {path.name: path.read_bytes() for path in paths}
    app.connect("doctree-read", partial(run_page, data_files), priority=100)  # Before Sphinx collects the images.
    return {"parallel_read_safe": False}
