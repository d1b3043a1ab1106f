import json

import numpy as np
import pandas
import pytest
import torch

import torchpce as tp
from torchpce.study.cli import main

INPUTS = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.Uniform(0, 1)})
FRESH = INPUTS.sample(512, "sobol", random_state=0).numpy()


def cheap(X):
    return np.sin(2 * np.pi * X[:, 0]) + np.cos(4 * np.pi * X[:, 1])


def costly(X):
    """Its mean is 3.25, and its variance 2 + 2 + 1 / 48."""
    return 2 * cheap(X) + 3 + X[:, 1] / 2


def table(*levels):
    """For each level, a function and its number of runs. No two levels share a point."""
    designs = [INPUTS.sample(n, random_state=n).numpy() for _, n in levels]
    y = np.concatenate([function(X) for (function, _), X in zip(levels, designs, strict=True)])
    return np.vstack(designs), y, np.repeat(10 * np.arange(len(levels)), list(map(len, designs)))


def fitted(*levels, **options):
    X, y, fidelity = table(*levels)
    order = np.random.default_rng(0).permutation(len(X))
    return tp.MultiFidelityPCE(INPUTS, **options).fit(X[order], y[order], fidelity=fidelity[order])


def error(model):
    return 1 - model.score(FRESH, costly(FRESH))


@pytest.fixture(scope="module")
def model():
    return fitted((cheap, 60), (costly, 7))


def test_the_statistics_are_those_of_the_highest_level(model, tmp_path):
    model.save(tmp_path / "model.pt")
    for each in (model, tp.load(tmp_path / "model.pt")):
        moments = each.moments()
        assert error(each) < 1e-3
        assert [moments.mean.value, moments.variance.value] == pytest.approx([3.25, 4 + 1 / 48], rel=0.01)
        assert moments.mean.low < 3.25 < moments.mean.high
    assert (model.levels_, model.verdict().findings) == ([0, 10], [])
    assert model.under({"a": 0.25}).moments().mean.value == pytest.approx(5.25, abs=0.05)
    assert torch.autograd.gradcheck(model.predict, torch.tensor(FRESH[:2], requires_grad=True), eps=1e-4, atol=1e-3)


def test_a_poor_cheap_fit_widens_the_bands(model):
    sparse = fitted((cheap, 22), (costly, 7))
    low, high = sparse.predict_quantiles(FRESH, [0.025, 0.975]).T
    assert np.mean((low <= costly(FRESH)) & (costly(FRESH) <= high)) > 0.85
    _, own = sparse.predict(FRESH, return_std=True, include_noise=False)
    _, below = sparse.lower_.predict(FRESH, return_std=True, include_noise=False)
    assert np.median(own / below) > 1.5
    assert own.mean() > 3 * model.predict(FRESH, return_std=True)[1].mean()


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # Twelve runs are too few for this function.
def test_noise_as_the_cheap_level_does_no_harm():
    noisy = fitted((lambda X: np.random.default_rng(0).standard_normal(len(X)), 40), (costly, 12))
    X, y, _ = table((costly, 12))
    np.testing.assert_allclose(noisy.predict(FRESH), tp.AutoPCE(INPUTS).fit(X, y).predict(FRESH), atol=1e-6)


def test_three_levels_and_the_fewest_runs():
    three = fitted((cheap, 60), (lambda X: costly(X) - 0.1, 10), (costly, 3))
    assert error(three) < 1e-3
    assert three.cv_error() < 0.01
    assert set(three.propose(2, costs=[1, 2, 3]).fidelity) <= {0, 10, 20}


def test_the_costs_choose_the_level():
    model = fitted((cheap, 22), (costly, 7))
    for costs, level in (({0: 1, 10: 1000}, 0), ([1000, 1], 10)):
        X, fidelity = model.propose(3, costs=costs, pending=FRESH[:2])
        assert (X.shape, fidelity.tolist()) == ((3, 2), [level] * 3)
    assert model.propose(2).shape == (2, 2)
    with pytest.raises(ValueError, match="one cost for each of the levels 0, 10"):
        model.propose(costs=[1])


@pytest.mark.parametrize(
    ("fidelity", "said"),
    [
        ([0] * 9, "each of the 10 runs"),
        ([0.5] * 10, "whole numbers.*row 0"),
        ([0] * 8 + [1, 1], "Fidelity 1: At least 3"),
    ],
)
def test_mistakes(fidelity, said):
    with pytest.raises(ValueError, match=said):
        tp.MultiFidelityPCE(INPUTS).fit(FRESH[:10], FRESH[:10, 0], fidelity=fidelity)


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y, fidelity = table((cheap, 50), (costly, 5))
    pandas.DataFrame({"mesh": fidelity, "a": X[:, 0], "b": X[:, 1], "y": y}).to_csv("runs.csv", index=False)
    assert main(["init", "runs.csv", "--fidelity", "mesh"]) == 0
    capsys.readouterr()
    assert main(["analyze", "runs.csv", "--inputs", "inputs.toml", "--fidelity", "mesh", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["inputs"], list(result["outputs"])) == (["a", "b"], ["y"])
    assert result["outputs"]["y"]["mean"]["value"] == pytest.approx(3.25, abs=0.1)
    flags = ["--runs", "runs.csv", "--fidelity", "mesh", "--costs", "1000", "1", "-o", "next.csv"]
    assert main(["design", "inputs.toml", "-n", "2", *flags]) == 0
    assert pandas.read_csv("next.csv").mesh.tolist() == [10, 10]
