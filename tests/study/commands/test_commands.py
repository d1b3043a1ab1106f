import io
import json
import subprocess
import sys

import numpy as np
import pandas
import pytest

import torchpce as tp
from torchpce.study.cli import main

TOML = """
[inputs.a]
distribution = "normal"
mean = 0
std = 1

[inputs.b]
distribution = "uniform"
low = 0
high = 6
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "inputs.toml").write_text(TOML)
    a, b = tp.Inputs.from_file(tmp_path / "inputs.toml").sample(25, random_state=0).numpy().T
    np.savetxt(tmp_path / "runs.csv", np.c_[b, a + b, a, 0 * a], delimiter=",", header="b,sum,a,zero", comments="")
    return tmp_path


def analyze(study, *options):
    return main(["analyze", str(study / "runs.csv"), "--inputs", str(study / "inputs.toml"), *map(str, options)])


def edit(study, line, column, text):
    rows = [row.split(",") for row in (study / "runs.csv").read_text().splitlines()]
    rows[line - 1][column] = text
    (study / "runs.csv").write_text("\n".join(map(",".join, rows)))


def test_json_is_all_that_is_printed(study, capsys):
    assert analyze(study, "--json", "--method", "pce-gpr") == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert (result["method"], result["n_runs"], result["inputs"]) == ("pce-gpr", 25, ["a", "b"])
    output = result["outputs"]["sum"]
    assert list(output) == ["cv_error", "mean", "std", "sobol_first", "sobol_total"]
    assert list(output["mean"]) == ["value", "std", "low", "high"]
    assert [output["std"]["value"], output["sobol_total"]["b"]["value"]] == pytest.approx([2, 0.75], rel=1e-5)
    assert result["outputs"]["zero"]["sobol_first"]["a"]["value"] is None
    assert printed.err.count("zero is constant") == 1


def test_table(study, capsys):
    assert analyze(study, "--output", "sum") == 0
    text = capsys.readouterr().out
    assert "Cross-validation error" in text
    assert "0.7500" in text


@pytest.mark.parametrize(
    ("line", "column", "text", "cause"),
    [
        (5, 0, "7", "the first is 7, in line 5"),
        (3, 1, "oops", "line 3, column sum: 'oops' is not a number"),
        (4, 1, "", "line 4, in sum. Rerun them, or leave them out with --drop-failed"),
        (1, 2, "c", "no column 'a'"),
        (6, 3, "1,2", "ine 6 has 5 values"),
    ],
)
def test_mistakes_give_one_line(study, capsys, line, column, text, cause):
    edit(study, line, column, text)
    assert analyze(study) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_failed_runs_can_be_dropped(study, capsys):
    edit(study, 4, 1, "NaN")
    assert analyze(study, "--drop-failed", "--json") == 0
    assert json.loads(capsys.readouterr().out)["n_runs"] == 24


def test_missing_file(tmp_path, capsys):
    assert analyze(tmp_path) == 2
    assert "No such file" in capsys.readouterr().err


def test_demo_shows_exact_values(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--runs", "30", "--report", "demo.html"]) == 0
    assert "The fit is good" in (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert "0.3711" in capsys.readouterr().out


def test_import_and_help_load_nothing_heavy():
    code = "import sys, torchpce.study.cli as c; c._parser().format_help(); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("method", ["sparse", "pc-kriging"])
def test_other_methods(study, capsys, method):
    assert analyze(study, "--json", "--method", method, "--output", "sum") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], result["outputs"]["sum"]["std"]["value"]) == (method, pytest.approx(2, rel=1e-5))


def test_stochastic_method(study, capsys):
    assert analyze(study, "--method", "stochastic", "--output", "sum") == 2
    assert "no scatter" in capsys.readouterr().err
    a, b = tp.Inputs.from_file(study / "inputs.toml").sample(200, random_state=0).numpy().T
    y = b + np.random.default_rng(1).standard_normal(200)
    np.savetxt(study / "runs.csv", np.c_[a, b, y], delimiter=",", header="a,b,y", comments="")
    assert analyze(study, "--json", "--method", "stochastic") == 0
    output = json.loads(capsys.readouterr().out)["outputs"]["y"]
    assert (output["cv_error"], output["sobol_first"]["b"]["value"]) == pytest.approx((0.25, 0.75), abs=0.07)


def test_a_study_through_files(study, capsys):
    inputs, runs = str(study / "inputs.toml"), study / "design.csv"
    first = ["design", inputs, "-n", "20", "--method", "d-optimal", "--degree", "2", "-o", str(runs)]
    assert [main(first), main(first)] == [0, 2]
    assert "exists" in capsys.readouterr().err
    table = pandas.read_csv(runs)
    assert list(table) == ["a", "b", "sample_weight"]
    table.assign(y=table["a"] + table["b"]).to_csv(runs, index=False)
    assert main(["analyze", str(runs), "--inputs", inputs, "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["outputs"]) == ["y"]
    assert main(["design", inputs, "-n", "3", "--runs", str(runs)]) == 0
    assert pandas.read_csv(io.StringIO(capsys.readouterr().out))["b"].between(0, 6).tolist() == [True] * 3


def test_save_and_predict(study, capsys):
    edit(study, 1, 1, "=1+1")
    assert analyze(study, "--method", "sparse", "--output", "=1+1", "--save", study / "model") == 0
    (study / "points.txt").write_text("B A\n1 0.5\n2 -1\n")
    capsys.readouterr()
    assert main(["predict", str(study / "model"), str(study / "points.txt")]) == 0
    table = pandas.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(table) == ["a", "b", "'=1+1", "'=1+1_std"]
    assert table["'=1+1"].tolist() == pytest.approx([1.5, 1])
    assert main(["predict", str(study / "runs.csv"), str(study / "points.txt")]) == 2


def test_inferred_inputs_are_announced(study, capsys):
    (study / "two.csv").write_text(pandas.read_csv(study / "runs.csv")[["a", "b", "sum"]].to_csv())
    assert main(["analyze", str(study / "two.csv"), "--method", "sparse"]) == 0
    printed = capsys.readouterr()
    assert "inferred from the runs" in printed.out
    assert "Took sum as the output" in printed.err


@pytest.mark.parametrize("target", ["runs.csv", "missing/report.html"])
def test_a_bad_target_is_refused_before_the_fit(study, capsys, target):
    before = (study / "runs.csv").read_text()
    assert analyze(study, "--report", study / target) == 2
    assert (capsys.readouterr().out, (study / "runs.csv").read_text()) == ("", before)
