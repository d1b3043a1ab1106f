"""``y = a[m] + b[m] x + z²`` on the unit square, whose variances follow from the labels' probabilities."""

import json

import numpy as np
import pandas
import pytest
import torch

import torchpce as tp
from torchpce.polynomials.indices import count_terms
from torchpce.study.cli import main

A = {"steel": 0.0, "brass": 2.0, "wood": -1.0, "glass": 2.2}
B = {"steel": 1.0, "brass": 0.5, "wood": 3.0, "glass": 0.6}
P = {"steel": 0.4, "brass": 0.2, "wood": 0.3, "glass": 0.1}
SHUFFLED = ["glass", "wood", "steel", "brass"]


def inputs_of(order):
    return tp.Inputs(
        {"m": tp.Categorical(order, [P[label] for label in order]), "x": tp.Uniform(0, 1), "z": tp.Uniform(0, 1)}
    )


def simulator(frame):
    return frame["m"].map(A) + frame["m"].map(B) * frame["x"] + frame["z"] ** 2


def runs(n=40):
    inputs = inputs_of(list(P))
    frame = inputs.to_frame(inputs.sample(n, random_state=0))
    return frame, simulator(frame).rename("y")


def exact_indices():
    p, a, b = (np.array(list(each.values())) for each in (P, A, B))
    first = np.array([np.cov(a + b / 2, aweights=p, bias=True), (p @ b) ** 2 / 12, 4 / 45])
    joint = np.cov(b, aweights=p, bias=True) / 12
    return np.array([first, first + np.array([joint, joint, 0])]) / (first.sum() + joint)


@pytest.mark.parametrize("order", [list(P), SHUFFLED], ids=["as listed", "shuffled"])
@pytest.mark.parametrize("kind", [tp.AutoPCE, tp.PCEGPR, tp.SparsePCE, tp.PCKriging])
def test_indices_whatever_the_order(kind, order, tmp_path):
    X, y = runs()
    model = kind(inputs_of(order)).fit(X, y)
    sobol = model.sobol()
    np.testing.assert_allclose([sobol.first.value, sobol.total.value], exact_indices(), atol=2e-3)
    effects = model.label_effects("m")
    assert effects.to_dict() == pytest.approx({label: A[label] + B[label] / 2 + 1 / 3 for label in P}, abs=0.02)
    model.save(tmp_path / "model.pt")
    point = [[order.index("wood"), 0.5, 0.5]]
    for same in (point, torch.tensor(point), [["wood", 0.5, 0.5]], pandas.Series({"z": 0.5, "m": "wood", "x": 0.5})):
        assert float(tp.load(tmp_path / "model.pt").predict(same)[0]) == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize("make", [tp.PCEKernel, tp.AdaptivePCEKernel, tp.KrigingKernel, tp.RoughKernel])
def test_a_kernel_starts_with_no_order(make):
    frame = runs(12)[0]
    matrices = []
    for inputs in map(inputs_of, (list(P), SHUFFLED)):
        matrices.append(make(inputs).double()(inputs.columns(frame)).to_dense().detach())
    torch.testing.assert_close(*matrices)


def test_the_rough_kernel_can_bring_two_labels_together():
    kernel = tp.RoughKernel([tp.Categorical(list("abcd"))], direction=True)
    kernel.lengthscale = 100.0
    kernel.direction = torch.tensor([2.0, 0, 2, 0])
    matrix = kernel(torch.arange(4.0, dtype=torch.float64)[:, None]).to_dense().detach()
    assert float(matrix[0, 2]) == pytest.approx(float(matrix[0, 0]), rel=1e-3)
    assert matrix[0, 1] < 0.2 * matrix[0, 0]


def test_every_contrast_has_degree_one():
    inputs = inputs_of(list(P))
    basis = tp.Basis(inputs, 2)
    assert len(basis) == count_terms(3, 2, **inputs.limits) == 6 + 3 * 3
    design = tp.Basis([inputs["m"]], 1)(np.arange(4.0)[:, None])
    np.testing.assert_allclose(design.T * list(P.values()) @ design, np.eye(4), atol=1e-12)


def test_a_frame_holds_labels_even_if_they_are_numbers():
    inputs = tp.Inputs({"mesh": tp.Categorical([30, 10, 20]), "on": tp.Categorical([True, False])})
    frame = pandas.DataFrame({"on": [False, True], "mesh": [10.0, 30]})
    assert inputs.columns(frame).tolist() == [[1, 1], [0, 0]]
    assert inputs.to_frame(np.array([[1, 1], [2, 0]])).to_dict("list") == {"mesh": [10, 20], "on": [False, True]}


def test_a_text_column_is_inferred_and_an_unknown_label_is_named():
    X, y = runs()
    model = tp.PCEGPR().fit(X, y)
    assert sorted(model.inputs_["m"].labels) == sorted(P)
    with pytest.raises(ValueError, match="m: 'stell' is not one of the labels brass, glass, steel, wood.*'steel'"):
        model.predict(X.assign(m="stell"))


def test_a_label_without_runs_is_a_finding():
    X, y = runs()
    (finding,) = tp.PCEGPR(inputs_of(list(P))).fit(X[X.m != "brass"], y[X.m != "brass"]).verdict().findings
    assert "no run has m at brass, which is 20%" in finding.message


@pytest.mark.parametrize("values", ["abc", [], ["a", "a"], [1, "1"], [None], list(range(25))])
def test_bad_labels(values):
    with pytest.raises((TypeError, ValueError), match="label"):
        tp.Categorical(values)


def test_the_most_labels():
    assert tp.Inputs([tp.Categorical(range(24), np.arange(1, 25) / 300)]).max_degrees == [23]


def test_evaluate_passes_labels_and_keeps_a_journal(tmp_path):
    X, y = runs(6)
    for function in (lambda row: A[row["m"]] + B[row["m"]] * row["x"] + row["z"] ** 2, lambda row: 1 / 0):
        np.testing.assert_allclose(tp.evaluate(function, X, journal=tmp_path / "journal"), y)


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = runs()
    X.assign(y=y).to_csv("runs.csv", index=False)
    assert main(["init", "runs.csv"]) == 0
    assert tp.Inputs.from_file("inputs.toml")["m"] == tp.Categorical(sorted(P))
    capsys.readouterr()
    flags = ["--method", "pce-gpr", "--json", "--save", "model.pt", "--report", "report.html"]
    assert main(["analyze", "runs.csv", "--inputs", "inputs.toml", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["inputs"] == ["m", "x", "z"]
    assert "for each label of m" in (tmp_path / "report.html").read_text(encoding="utf-8")

    assert main(["design", "inputs.toml", "-n", "3", "--runs", "runs.csv", "-o", "next.csv"]) == 0
    assert main(["predict", "model.pt", "next.csv", "-o", "predicted.csv"]) == 0
    predicted = pandas.read_csv("predicted.csv")
    np.testing.assert_allclose(predicted.y, simulator(predicted), atol=0.01)
    (tmp_path / "next.csv").write_text("m,x,z\nwood,0.5,0.5\nlead,0.5,0.5\n")
    assert main(["predict", "model.pt", "next.csv"]) == 2
    assert "line 3, column m: 'lead' is not one of the labels brass" in capsys.readouterr().err

    (tmp_path / "simulator.toml").write_text(
        "command = ['echo', 'n = 1{{m}} {{x}} {{z}}']\n[outputs.n]\npattern = '(1)[a-z]'"
    )
    assert main(["run", "simulator.toml", "--inputs", "inputs.toml", "-n", "4", "-o", "made.csv"]) == 0
    assert sorted(pandas.read_csv("made.csv").query("n == 1").m) == sorted(P)
