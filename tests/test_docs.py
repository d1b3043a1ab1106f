"""The README and the manual's sources. `make docs` runs the manual's own code."""

import re
from pathlib import Path

import PIL.Image
import pytest

import torchpce as tp

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"


def read(path):
    return path.read_text(encoding="utf-8")


def words_of(text):
    return re.sub(NUMBER, "#", text).split()


def numbers_of(text):
    return [float(number) for number in re.findall(NUMBER, text)]


def test_the_readme_shows_what_its_example_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = dict(re.findall(r"```(python|text)\n(.*?)```", read(ROOT / "README.md"), re.DOTALL))
    exec(blocks["python"], {})
    printed = capsys.readouterr().out
    assert words_of(printed) == words_of(blocks["text"])
    assert numbers_of(printed) == pytest.approx(numbers_of(blocks["text"]), rel=0.05)
    assert Path("report.html").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_in_the_repository(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", read(page)):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(page.parent / target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = "".join(map(read, (DOCS / "reference" / "api").glob("*.rst")))
    listed = set(re.findall(r"^\.\. auto\w+:: torchpce\.(?:study\.)?(\w+)$", text, re.MULTILINE))
    assert set(dir(tp)) <= listed


def test_the_chart_and_the_readme_have_the_figures_of_the_benchmarks():
    lines = re.findall(r"^\| Aside .*", read(DOCS / "benchmarks.md"), re.MULTILINE)
    with PIL.Image.open(DOCS / "images" / "peers.png") as chart:
        assert chart.text["Description"].splitlines() == lines, "Run make pictures."

    readme = read(ROOT / "README.md")
    for name, heading in (("AutoPCE", "**torchpce**"), ("OpenTURNS", "OpenTURNS"), ("scikit-learn", "scikit-learn")):
        many, few = (numbers_of(line) for line in lines if name in line)
        (row,) = (line for line in readme.splitlines() if line.startswith(f"| {heading}"))
        assert numbers_of(row) == [many[0], few[0], round(100 * many[3]), round(100 * few[3])]


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {tp.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"\n## {tp.__version__}\n" in read(ROOT / "CHANGELOG.md")
