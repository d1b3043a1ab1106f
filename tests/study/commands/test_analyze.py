import json

import numpy as np
import pandas
import pytest

import torchpce as tp
from tests.study.helpers import analyze, edit
from torchpce.study.cli import main


def test_json_is_all_that_is_printed(study, capsys):
    assert analyze(study, "--json", "--method", "pce-gpr") == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert (result["method"], result["n_runs"], result["inputs"]) == ("pce-gpr", 25, ["a", "b"])
    output = result["outputs"]["sum"]
    assert list(output) == ["grade", "cv_error", "mean", "std", "sobol_first", "sobol_total", "exceedance", "quantiles"]
    assert list(output["mean"]) == ["value", "std", "low", "high"]
    assert [output["std"]["value"], output["sobol_total"]["b"]["value"]] == pytest.approx([2, 0.75], rel=1e-5)
    assert result["outputs"]["zero"]["sobol_first"]["a"]["value"] is None
    assert printed.err.count("zero is constant") == 1


def test_table(study, capsys):
    assert analyze(study, "--output", "sum") == 0
    text = capsys.readouterr().out
    assert "Cross-validation error" in text
    assert "0.7500" in text
    assert "Models in the fit of sum" in text


def test_failed_runs_can_be_dropped(study, capsys):
    edit(study, 4, 1, "NaN")
    assert analyze(study, "--drop-failed", "--json", "--method", "pce-gpr") == 0
    assert json.loads(capsys.readouterr().out)["n_runs"] == 24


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


def test_a_finding_gives_lines_and_a_flag_that_mends_it(study, capsys):
    for line in (4, 9):
        edit(study, line, 1, "-999")
    common = ["--method", "pce-gpr", "--output", "sum", "--json"]
    assert analyze(study, *common, "--report", str(study / "report.html")) == 0
    result = json.loads(capsys.readouterr().out)
    (finding,) = result["verdict"]["findings"]
    assert next(iter(result)) == "verdict"
    assert (finding["kind"], finding["rows"]) == ("crash_code", [2, 7])
    assert "lines 4, 9" in finding["message"]
    assert "--missing -999" in finding["message"]
    assert "--missing -999" in (study / "report.html").read_text(encoding="utf-8")

    assert analyze(study, *common, "--missing", "-999") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["verdict"], result["n_runs"]) == ({"grade": "good", "findings": []}, 23)
    assert result["outputs"]["sum"]["mean"]["value"] == pytest.approx(3)
