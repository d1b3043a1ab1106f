"""Sphinx's settings. ``make docs`` builds a copy of this folder, in which the tutorials' scripts are in ``scripts``."""

import re
import shutil
import sys
import textwrap
import warnings
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "tools"))

project = "torchpce"
release = installed_version(project)
copyright = "the torchpce developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "live_blocks",
]
exclude_patterns = ["scripts"]
nitpicky = True
highlight_language = "none"
myst_heading_anchors = 3

autodoc_default_options = {
    "members": True,
    "exclude-members": "forward, arg_constraints, law, set_fit_request, set_predict_request, set_score_request",
}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # One entry may describe several arguments.
napoleon_use_rtype = False

if shutil.which("ngspice"):
    tutorials_to_run = r"\.py$"
else:
    tutorials_to_run = r"(?<!solver)\.py$"
    print("ngspice is not installed, so the solver's tutorial is shown without its output.")

sphinx_gallery_conf = {
    "examples_dirs": "scripts",
    "gallery_dirs": "tutorials",
    "filename_pattern": tutorials_to_run,
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "thumbnail_size": (480, 300),
}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
copybutton_exclude = ".gp, .go"
copybutton_selector = "div:not(.highlight-none) > div.highlight > pre"


def short_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> str:
    """A warning as a page shows it, without the path of the file that gave it."""
    return textwrap.fill(f"{category.__name__}: {message}", 100) + "\n"


def link_to_tutorial_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """A page links to the files of the tutorials, as the repository needs. Here a script becomes its page."""
    source[0] = re.sub(r"(\]\([./]*tutorials/\w+)\.py\)", r"\1.rst)", source[0])
    source[0] = re.sub(r"(\]\([./]*)tutorials(/\w+\.(?:csv|toml)\))", r"\1scripts\2", source[0])


def publish_reports(app: Sphinx, error: Any) -> None:
    """Put the reports that the tutorials wrote beside their pages."""
    for report in (HERE / "scripts").glob("*.html"):
        shutil.copy(report, Path(app.outdir) / "tutorials")


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    warnings.formatwarning = short_warning
    app.connect("source-read", link_to_tutorial_pages)
    app.connect("build-finished", publish_reports)
