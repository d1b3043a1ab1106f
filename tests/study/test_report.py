import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas
import pytest

import torchpce as tp
from tests.study.helpers import NAMES, linear
from torchpce.study.report.series import find_series


def stochastic():
    problem = tp.problems.bimodal()
    X = problem.inputs.sample(100, random_state=0)
    return tp.GLaM(problem.inputs).fit(X, problem(X, random_state=0))


def parsed(model, path, **options):
    """The report's tags with their attributes, and its pieces of text."""
    tp.write_report(model, path, **options)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(path.read_text(encoding="utf-8"))
    return tags, texts


@pytest.mark.parametrize(("build", "images"), [(linear, 7), (lambda: linear(1, 8), 7), (stochastic, 6)])
def test_report_is_self_contained_and_names_stay_text(tmp_path, build, images):
    model = build()
    tags, texts = parsed(model, tmp_path / "report.html", title="<i>", notes=["<u>"], above=1)
    assert not {"script", "link", "b", "i", "u"} & {tag for tag, _ in tags}
    assert [each["src"][:11] for _, each in tags if "src" in each] == ["data:image/"] * images
    assert {each["href"] for _, each in tags if "href" in each} <= {f"#{each.get('id')}" for _, each in tags}
    assert {*model.inputs_.names, *model.output_names_} <= set(texts)
    assert texts.index(model.summary().sentences[0]) < texts.index("The answers") < texts.index("The evidence")


def test_the_findings_of_a_known_output(tmp_path):
    inputs = tp.Inputs(dict.fromkeys(["load", "span", "paint"], tp.Normal(0, 1)))
    X = inputs.sample(30, random_state=0).numpy()
    y = pandas.Series(100 + X @ [4, 3, 0.01], name="stress (MPa)")
    _, texts = parsed(tp.PCEGPR(inputs).fit(X, y), tmp_path / "report.html", above=[110, 120])
    text = "".join(texts)
    for sentence in (
        "lies between 90.2 and 109.8 MPa. Its mean is 100.0 MPa, and its standard deviation 5.0 MPa.",
        "above 110 MPa is 2.3%",
        "from load (64%) and span (36%). Tighten load first",
        "cut the standard deviation by about 40%",
        "ignored. paint.",
        "They would change little",
    ):
        assert sentence in text
    assert float(re.search(r"120 MPa is about 1 in ([\d,]+),", text)[1].replace(",", "")) == pytest.approx(
        31574, rel=0.3
    )


def test_a_constant_and_a_complex_output(tmp_path):
    X = np.linspace(0, 1, 12)[:, None]
    for y, said in ((0 * X[:, 0] + 3, "It does not vary"), (np.exp(1j * X[:, 0]) * (1 + X[:, 0]), "its magnitude")):
        _, texts = parsed(tp.PCEGPR([tp.Uniform(0, 1)]).fit(X, y), tmp_path / "report.html")
        assert said in "".join(texts)


def test_series_are_found_and_put_in_order():
    names = [f"v_t{t} (m/s)" for t in ("100", "084", "0p5", "90", "120")] + [f"n_2020-03-0{d}" for d in range(1, 6)]
    speed, count = find_series([*names, "k1", "k2"], range(12))
    assert (speed.name, speed.outputs, speed.place(0)) == ("v", [2, 1, 3, 0, 4], "t = 0.5")
    assert (count.name, count.outputs, count.place(4)) == ("n", [5, 6, 7, 8, 9], "2020-03-05")


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_in_a_browser(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    model = linear(2, 8)
    model.units_ = dict.fromkeys(model.output_names_, '"><img src=missing.png onerror=alert(2)>')
    path = tmp_path / "report.html"
    tp.write_report(model, path, title="</title><script>alert(3)</script>", below=1)
    events, requests = [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda request: requests.append(request.url))
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(path.as_uri())
        assert NAMES[0] in page.inner_text("body")
        assert page.evaluate("document.scripts.length") == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        page.click("table a")
        assert page.is_visible("#output-1")
    assert (events, [url for url in requests if not url.startswith("data:")]) == ([], [path.as_uri()])
