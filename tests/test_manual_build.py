"""`make docs` on a tiny manual with the real settings: it shows what code prints, and fails on what is broken."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("sphinx_gallery")

ROOT = Path(__file__).parents[1]
INDEX = """# Home

[A tutorial](tutorials/first.py) and [a section](#home).

```python
import matplotlib.pyplot as plt
print(6 * 7000)
plt.plot([0, 1])
```

```{toctree}
changelog
tutorials/index
```
"""
TUTORIAL = '"""\nFirst\n=====\n"""\n\nprint(7 * 8000)\n'


def make_docs(folder, index, tutorial):
    docs = folder / "docs"
    for name in ("tools", "static"):
        shutil.copytree(ROOT / "docs" / name, docs / name)
    (docs / "tutorials").mkdir()
    for name in ("Makefile", "CHANGELOG.md", "docs/conf.py", "docs/tutorials/GALLERY_HEADER.rst"):
        shutil.copy(ROOT / name, folder / name)
    (docs / "index.md").write_text(index)
    (docs / "tutorials" / "first.py").write_text(tutorial)
    # With --old-file, make takes this environment as ready, and installs nothing.
    command = ["make", "docs", f"VENV={sys.prefix}", f"--old-file={sys.prefix}/.docs"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)


def test_pages_show_what_their_code_prints_and_draws(tmp_path):
    result = make_docs(tmp_path, INDEX, TUTORIAL)
    assert result.returncode == 0, result.stderr
    home = (tmp_path / "site" / "index.html").read_text(encoding="utf-8")
    assert "42000" in home
    assert 'href="tutorials/first.html"' in home
    assert '<img alt="The figure' in home
    assert "56000" in (tmp_path / "site" / "tutorials" / "first.html").read_text(encoding="utf-8")


def test_a_broken_tutorial_fails_the_build(tmp_path):
    result = make_docs(tmp_path, INDEX, TUTORIAL + "1 / 0\n")
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


def test_broken_links_and_blocks_fail_the_build(tmp_path):
    broken = "[A page](nowhere.md), [a section](changelog.md#nothing)\n\n```python\nundefined_name\n```\n"
    result = make_docs(tmp_path, INDEX + broken, TUTORIAL)
    assert result.returncode != 0
    for cause in ("nowhere", "nothing", "undefined_name"):
        assert cause in result.stderr
