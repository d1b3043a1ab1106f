"""``under``. For ``y = a + 2 b + a b`` with independent inputs, the moments follow from those of the inputs."""

import json
import pickle

import numpy as np
import pandas
import pytest

import torchpce as tp
from torchpce.study.cli import main

INPUTS = tp.Inputs({"a": tp.Normal(1, 0.5), "b": tp.Uniform(0, 2)})
X = INPUTS.sample(30, random_state=0).numpy()
Y = X[:, 0] + 2 * X[:, 1] + X.prod(axis=1)


def exact(a, b):
    """The mean, the standard deviation and the first-order indices."""
    parts = np.array([(1 + b.mean) * a.std, (2 + a.mean) * b.std, a.std * b.std]) ** 2
    return [a.mean + 2 * b.mean + a.mean * b.mean, parts.sum() ** 0.5, *parts[:2] / parts.sum()]


def statistics(model):
    moments = model.moments()
    return np.hstack([moments.mean.value, moments.std.value, model.sobol().first.value])


@pytest.mark.parametrize("kind", [tp.AutoPCE, tp.PCEGPR, tp.SparsePCE, tp.PCKriging, tp.BayesianPCE])
def test_the_statistics_change_and_the_predictor_does_not(kind, tmp_path):
    model = kind(INPUTS).fit(X, Y)
    before = statistics(model)
    new = {"b": tp.Triangular(0.5, 1, 1.25), "a": tp.LogNormal(mean=1, std=0.1)}
    other = model.under(new)
    other.save(tmp_path / "model.pt")
    for each in (other, tp.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(other))):
        np.testing.assert_allclose(statistics(each), exact(new["a"], new["b"]), rtol=1e-3)
        np.testing.assert_allclose(each.predict(X), model.predict(X), rtol=1e-10)
    assert (other.verdict().grade, other.verdict().findings) == ("good", [])
    np.testing.assert_array_equal(statistics(model), before)
    model.fit(X, -Y)
    np.testing.assert_allclose(statistics(other.under({"a": 1.5})), exact(tp.Constant(1.5), new["b"]), atol=1e-3)


def test_several_outputs_a_constant_one_and_a_tail(device):
    y = pandas.DataFrame({"zero": 0 * Y, "y": Y, "b": X[:, 1]})
    model = tp.PCEGPR(INPUTS, device=device, integrate=False).fit(X, y).under({"b": tp.Uniform(0.5, 1)})
    np.testing.assert_allclose(model.moments().mean.value, [0, 3.25, 0.75], atol=1e-4)
    if str(device) == "cpu":
        assert float(model.exceedance(0.95, output="b")) == pytest.approx(0.1, rel=0.03)


def test_a_correlation_can_be_added():
    inputs = tp.Inputs(dict.fromkeys("ab", tp.Normal(0, 1)))
    points = inputs.sample(20, random_state=0).numpy()
    model = tp.SparsePCE(inputs).fit(points, points.sum(axis=1))
    correlated = model.under(tp.Inputs(dict.fromkeys("ba", tp.Normal(0, 1)), {("a", "b"): 0.4}))
    np.testing.assert_allclose(statistics(correlated), [0, 2.8**0.5, 0.7, 0.7], atol=1e-6)


def test_the_verdict_says_when_the_runs_fall_short():
    model = tp.PCEGPR(INPUTS).fit(X, Y)
    verdict = model.under({"b": tp.Uniform(1, 3)}).verdict()
    assert (verdict.grade, [(each.kind, each.inputs) for each in verdict.findings]) == ("rough", [("range", ["b"])])
    assert f"{(3 - X[:, 1].max()) / 2:.0%} of the probability of b" in verdict.findings[0].message

    half = X[:, 1] < 1
    narrow = tp.PCEGPR(INPUTS).fit(X[half], Y[half])
    assert narrow.verdict().findings
    assert not narrow.under({"b": tp.Uniform(0.1, 0.9)}).verdict().findings


def test_a_stochastic_model():
    points = INPUTS.sample(300, random_state=0).numpy()
    y = points[:, 1] + 0.3 * np.random.default_rng(0).standard_normal(300)
    moments = tp.GLaM(INPUTS).fit(points, y).under({"b": tp.Uniform(0.2, 0.8)}).moments()
    assert [moments.mean.value, moments.std.value] == pytest.approx([0.5, 0.12**0.5], abs=0.05)
    assert moments.mean.low < 0.5 < moments.mean.high < moments.mean.low + 0.2


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"c": 1.0}, "No input 'c'"),
        ({"b": tp.Categorical(["x"])}, "can't become categorical"),
        ({"a": tp.Normal(1, 0.5)}, "defined only above 0"),
        (tp.Inputs({"b": tp.Uniform(0, 1)}, units={"b": "mm"}), "fitted in m, but .* in mm"),
    ],
)
def test_mistakes(changes, said):
    inputs = tp.Inputs({"a": tp.LogNormal(mean=1, std=0.2), "b": tp.Uniform(0, 2)}, units={"b": "m"})
    points = inputs.sample(12, random_state=0).numpy()
    model = tp.SparsePCE(inputs, solver="ols", degree=1).fit(points, points[:, 1])
    with pytest.raises(ValueError, match=said):
        model.under(changes)


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tp.PCEGPR(INPUTS).fit(X, Y).save("model.pt")
    (tmp_path / "other.toml").write_text('[inputs.a]\ndistribution = "normal"\nmean = 1\nstd = 0.1\n')
    command = ["analyze", "model.pt", "--inputs", "other.toml"]
    assert main([*command, "--json", "--table", "results.csv"]) == 0
    result = json.loads(capsys.readouterr().out)
    stds = [each["outputs"]["y"]["std"]["value"] for each in (result["original"], result)]
    assert stds == pytest.approx([exact(a, INPUTS["b"])[1] for a in (INPUTS["a"], tp.Normal(1, 0.1))], rel=1e-4)
    assert pandas.read_csv("results.csv").set_index("statistic").value[
        ["original_std", "std"]
    ].tolist() == pytest.approx(stds)
    assert main([*command, "--above", "7", "--report", "report.html"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "a was Normal(mean=1, std=0.5), and is now Normal(mean=1, std=0.1)." in text
        assert "chance above 7" in text
