"""A saved model answers as it did at the time of its fit, in its own units."""

import json

import numpy as np
import pandas
import pytest

import torchpce as tp
from torchpce.study.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_cheap_runs_are_not_scored_as_the_truth(capsys):
    inputs = tp.Inputs({"a": tp.Uniform(0, 1)})
    runs = pandas.DataFrame({"a": inputs.sample(30, random_state=0)[:, 0], "level": np.arange(30) // 22})
    runs["y"] = np.sin(3 * runs.a) + 5 * runs.level
    tp.MultiFidelityPCE(inputs).fit(runs[["a"]], runs.y, fidelity=runs.level).save("model")
    runs.assign(a=1 - runs.a, y=np.sin(3 - 3 * runs.a) + 5 * runs.level).to_csv("new.csv", index=False)
    validation = as_json(capsys, "analyze", "model", "--validate", "new.csv")["outputs"]["y"]["validation"]
    assert validation["n_runs"] == 8
    assert validation["error"] < 1e-4


@pytest.mark.parametrize("estimator", [tp.SparsePCE, tp.PCEGPR])
def test_output_chooses_what_is_printed_and_not_what_is_saved(capsys, estimator):
    inputs = tp.Inputs({"a": tp.Uniform(0, 1)})
    X = inputs.sample(12, random_state=0).numpy()
    estimator(inputs).fit(X, pandas.DataFrame({"first": X[:, 0], "z": 7 + X[:, 0] ** 2})).save("model")
    assert main(["analyze", "model", "--output", "z", "--save", "copy"]) == 0
    text = capsys.readouterr().out
    assert "7.33" in text
    assert "of first" not in text
    assert list(tp.load("copy").output_names_) == ["first", "z"]


@pytest.mark.parametrize(("noise", "metres"), [("0.1mm", 1e-4), ("sag=0.1 mm", 1e-4), ("1e-4", 1e-4)])
def test_the_noise_has_a_unit_and_measurements_may_be_mostly_text(capsys, monkeypatch, noise, metres):
    inputs = tp.Inputs({"m": tp.Categorical(["steel", "wood"]), "k": tp.Normal(1, 0.2)})
    X = inputs.sample(16, random_state=0).numpy()
    runs = pandas.DataFrame({"m": np.array(["steel", "wood"])[X[:, 0].astype(int)], "k": X[:, 1]})
    runs.assign(**{"sag (m)": 1e-3 * (X[:, 0] + X[:, 1])}).to_csv("runs.csv", index=False)
    with open("inputs.toml", "w") as file:
        file.write('[inputs.m]\ndistribution = "categorical"\nvalues = ["steel", "wood"]\n')
        file.write('[inputs.k]\ndistribution = "normal"\nmean = 1\nstd = 0.2\n')
    assert main(["analyze", "runs.csv", "--inputs", "inputs.toml", "--method", "sparse", "--save", "model"]) == 0
    pandas.DataFrame({"m": ["steel", "wood"] * 2, "sag (mm)": [1.05, 2.15, 1.15, 2.05]}).to_csv("seen.csv", index=False)
    capsys.readouterr()
    asked = []

    def calibrate(model, measurements, noise, known, **options):
        asked.extend([measurements, noise, known])
        raise ValueError("The sampler has its own tests.")

    monkeypatch.setattr(tp.SparsePCE, "calibrate", calibrate)
    main(["calibrate", "model", "seen.csv", "--noise", noise])
    np.testing.assert_allclose(np.ravel(asked[0]), [1.05e-3, 2.15e-3, 1.15e-3, 2.05e-3])
    assert asked[1] == pytest.approx([metres])
    assert asked[2] == {"m": ["steel", "wood"] * 2}
    assert f"Took --noise as {metres:g} m for sag" in capsys.readouterr().err
