import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.study.cli import main


def weighted_sum(inputs, weights):
    return tp.project(lambda X: X @ X.new_tensor(weights), inputs, degree=1)


# A probability of 1e-8 takes seven levels of 2,048 samples, whose errors add up to about a third.
@pytest.mark.parametrize(
    ("limit", "below", "correlation", "factor"), [(8, False, 0, 1.1), (8, False, -0.4, 1.1), (-20, True, 0, 2)]
)
def test_a_sum_of_normal_inputs(limit, below, correlation, factor):
    inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)}, {("a", "b"): correlation})
    found = tp.statistics.tightening(weighted_sum(inputs, [1, -1]), limit, below=below)
    for name, (a, b) in {"a": (1.5, 4), "b": (3, 2)}.items():
        std = np.sqrt(a**2 + b**2 - 2 * correlation * a * b)
        exact = scipy.stats.norm.sf(abs(limit) / std)
        assert exact / factor < found.loc[name, "probability"] < exact * factor
    assert found.index.tolist() == ["b", "a"]
    assert (found["high"] > 0.9).tolist() == [below, not below]
    assert (found["high"] < 0.1).tolist() == [not below, below]


def test_the_tail_can_call_for_another_input_than_the_variance():
    inputs = tp.Inputs({"wide": tp.Uniform(-2.2, 2.2), "spiky": tp.Exponential(mean=1), "idle": tp.Normal()})
    X = inputs.sample(25, random_state=0).numpy()
    model = tp.PCEGPR(inputs).fit(X, X[:, 0] + X[:, 1])
    assert model.sobol().first.value.argmax() == 0

    found = model.tightening(5, most=2)
    assert found.index.tolist() == ["spiky", "wide"]
    # Uniform on [-h, h] plus an exponential of scale s from c: the tail is exp((c - 5) / s) sinh(h / s) s / h.
    exact = [np.exp(np.log(2) - 10) * np.sinh(4.4) / 4.4, np.exp(-5) * np.sinh(1.1) / 1.1]
    assert found["probability"].tolist() == pytest.approx(exact, rel=0.2)
    assert found.loc["wide", "high"] == pytest.approx(1 / (1 + np.exp(-2.2)), abs=0.04)


def test_discrete_inputs_and_limits_out_of_reach_give_no_row():
    inputs = tp.Inputs({"count": tp.Discrete([0, 1, 2]), "fixed": 3.0, "gap": tp.Uniform(0, 1)})
    expansion = weighted_sum(inputs, [1, 0, 1])
    found = tp.statistics.tightening(expansion, 2.7)
    assert found["probability"].to_dict() == {"gap": pytest.approx(0.1 / 3, rel=0.05)}
    assert tp.statistics.tightening(expansion, 3.1).empty
    with pytest.raises(ValueError, match="threshold"):
        tp.statistics.tightening(expansion, np.nan)


def test_on_a_device(device):
    expansion = tp.Expansion(tp.Basis([tp.Normal()], 1), torch.tensor([0.0, 1.0])).to(device)
    found = tp.statistics.tightening(expansion, 0.5)
    assert found["probability"].tolist() == pytest.approx([scipy.stats.norm.sf(1)], rel=0.03)


def test_the_command_line_and_the_report_name_the_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    inputs = tp.Inputs({"load": tp.Uniform(0, 1), "strength": tp.Uniform(0, 3)})
    runs = inputs.to_frame(inputs.sample(40, random_state=0))
    runs["excess"] = runs["load"] - runs["strength"]
    runs.to_csv("runs.csv", index=False)
    assert main(["init", "runs.csv"]) == 0
    flags = ["--inputs", "inputs.toml", "--method", "pce-gpr", "--above", "0", "--report", "report.html"]
    assert main(["analyze", "runs.csv", *flags]) == 0

    printed = capsys.readouterr()
    assert f"{(runs['excess'] > 0).sum()} of 40" in printed.out
    assert printed.out.split("new probability")[1].split()[3:6] == ["strength", "low", "values"]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "If strength varied half as much" in report
    assert "guesses from the runs" in printed.err
    assert "guesses from the runs" in report

    with open("inputs.toml", "a") as file:
        file.write("# Checked.\n")
    assert main(["analyze", "runs.csv", *flags[:4]]) == 0
    assert "guesses" not in capsys.readouterr().err
