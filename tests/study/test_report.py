from html.parser import HTMLParser

import pytest

import torchpce as tp
from tests.study.helpers import linear


def stochastic():
    problem = tp.problems.bimodal()
    X = problem.inputs.sample(100, random_state=0)
    return tp.GLaM(problem.inputs).fit(X, problem(X, random_state=0))


@pytest.mark.parametrize(("build", "images"), [(linear, 5), (lambda: linear(1, 5), 22), (stochastic, 4)])
def test_report_is_self_contained_and_names_stay_text(tmp_path, build, images):
    model, tags, texts, parser = build(), [], [], HTMLParser()
    tp.write_report(model, tmp_path / "report.html", title="<i>", notes=["<u>"])
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a", "b", "i", "u"} & {tag for tag, _ in tags}
    assert [each["src"][:11] for _, each in tags if "src" in each] == ["data:image/"] * images
    assert model.inputs_.names[0] in texts
    assert texts.index(model.summary().sentences[0]) < texts.index("Mean and spread")
