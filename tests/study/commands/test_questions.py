"""The questions of ``analyze`` and ``calibrate``. The output ``sum`` is a standard normal plus a uniform on [0, 6]."""

import json

import numpy as np
import openpyxl
import pandas
import pytest
import scipy.integrate
import scipy.stats

import torchpce as tp
from tests.study.helpers import analyze
from torchpce.study.cli import main

QUICK = ["--method", "pce-gpr"]


def chance_below(threshold):
    return scipy.integrate.quad(lambda b: scipy.stats.norm.cdf(threshold - b) / 6, 0, 6)[0]


def test_a_saved_model_answers_as_its_table_does(study, capsys):
    runs = pandas.read_csv(study / "runs.csv")
    # The intervals of an exact fit would be rounding error, and so say nothing about the file.
    runs["sum"] += 1e-4 * np.random.default_rng(0).standard_normal(len(runs))
    runs.to_csv(study / "runs.csv", index=False)
    questions = ["--above", "7", "--below", "sum=-1e0", "--below", "-2e0", "--quantile", "0.99", "--pairs", "--shapley"]
    assert analyze(study, *QUICK, "--output", "sum", "--save", study / "model.pt", "--json", *questions) == 0
    result = json.loads(capsys.readouterr().out)
    assert main(["analyze", str(study / "model.pt"), "--json", *questions]) == 0
    close_to = json.loads(capsys.readouterr().out, parse_float=lambda text: pytest.approx(float(text), abs=1e-8))
    assert result == close_to

    output = result["outputs"]["sum"]
    assert [(each["side"], each["threshold"]) for each in output["exceedance"]] == [
        ("above", 7),
        ("below", -1),
        ("below", -2),
    ]
    chances = [each["probability"]["value"] for each in output["exceedance"]]
    assert chances == pytest.approx([1 - chance_below(7), chance_below(-1), chance_below(-2)], rel=0.05)
    assert chance_below(output["quantiles"][0]["quantile"]["value"]) == pytest.approx(0.99, abs=3e-4)
    assert output["shapley"]["b"]["value"] == pytest.approx(0.75, abs=1e-4)
    assert output["sobol_pairs"]["a, b"]["value"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("name", ["results.csv", "results.xlsx"])
def test_results_for_a_spreadsheet_hold_no_formula(study, name):
    (study / "runs.csv").write_text((study / "runs.csv").read_text().replace("sum", "=1+1 (m)"))
    for _ in range(2):
        assert analyze(study, *QUICK, "--ignore", "zero", "--below", "-1", "--table", study / name) == 0
    is_workbook = name.endswith("xlsx")
    table = (pandas.read_excel if is_workbook else pandas.read_csv)(study / name).set_index("statistic")
    assert set(table.output) == {"=1+1 (m)" if is_workbook else "'=1+1 (m)"}
    assert table.loc["std", ["value", "unit"]].tolist() == [pytest.approx(2, rel=1e-4), "m"]
    assert table.loc["probability_below", "at"] == -1
    assert table.loc["sobol_total", "input"].tolist() == ["b", "a"]
    if is_workbook:
        assert openpyxl.load_workbook(study / name).active["A2"].data_type == "s"


def test_validation(study, capsys):
    other = pandas.DataFrame({"sum": [2.0, 2, 6, np.nan], "a": [0, 1, 1, 0], "b": [1, 1, 5, 3]})
    other.to_csv(study / "other.csv", index=False)
    flags = [*QUICK, "--output", "sum", "--validate", study / "other.csv"]
    assert analyze(study, *flags, "--json") == 0
    scores = json.loads(capsys.readouterr().out)["outputs"]["sum"]["validation"]
    expected = {"n_runs": 3, "error": 1 / 3 / other["sum"].var(), "rmse": 3**-0.5, "coverage": 2 / 3}
    assert scores == pytest.approx(expected, rel=1e-3)
    assert analyze(study, *flags) == 0
    assert "much worse on these runs for sum" in capsys.readouterr().out


def test_text_is_sorted_and_fits_a_terminal(study, capsys):
    rng = np.random.default_rng(0)
    long_name = "a rather long name " * 4 + "here"
    frame = pandas.DataFrame({"small": rng.choice(np.pi * np.arange(8), 60), long_name: rng.random(60)})
    frame.assign(y=frame["small"] / 1000 + frame[long_name]).to_csv(study / "wide.csv", index=False)
    assert main(["analyze", str(study / "wide.csv"), *QUICK, "--pairs"]) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 100
    indices = text.partition("Sobol' indices")[2]
    assert indices.index("a rather") < indices.index("small")


def test_outputs_are_not_taken_for_inputs_in_silence(study, capsys):
    frame = pandas.read_csv(study / "runs.csv")[["a", "b", "sum"]]
    frame.assign(twice=2 * frame["sum"]).to_csv(study / "two.csv", index=False)
    command = ["analyze", str(study / "two.csv"), *QUICK, "--json"]
    assert main(command) == 0
    assert "sum follows from the columns before" in capsys.readouterr().err
    assert main([*command, "--input-columns", "a:b"]) == 0
    assert list(json.loads(capsys.readouterr().out)["outputs"]) == ["sum", "twice"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--above", "1,5"], "takes a number"),
        (["--above", "summ=1"], "Did you mean 'sum'"),
        (["--quantile", "99"], "between 0 and 1"),
        (["--validate", "nowhere.csv"], "No such file"),
    ],
)
def test_a_bad_question_is_refused_before_the_fit(study, capsys, monkeypatch, flags, said):
    monkeypatch.setattr(tp.AutoPCE, "fit", None)
    assert analyze(study, *flags) == 2
    assert said in capsys.readouterr().err


def test_only_a_result_of_the_same_kind_is_replaced(study, capsys):
    files = {"--report": study / "report.html", "--save": study / "model.pt", "--table": study / "results.csv"}
    command = [*QUICK, "--output", "sum", *(each for pair in files.items() for each in pair)]
    assert (analyze(study, *command), analyze(study, *command)) == (0, 0)
    (study / "thesis.html").write_text("<!doctype html>Years of work")
    for flag in files:
        for other in {*files.values(), study / "thesis.html"} - {files[flag]}:
            before = other.read_bytes()
            capsys.readouterr()
            assert analyze(study, flag, other) == 2
            assert (capsys.readouterr().out, other.read_bytes()) == ("", before)


def test_calibrate(study, capsys):
    assert analyze(study, "--method", "sparse", "--output", "sum", "--save", study / "model.pt") == 0
    (study / "measured.csv").write_text("b,sum\n1,2.1\n4,4.9\n")
    command = ["calibrate", str(study / "model.pt"), str(study / "measured.csv"), "--noise", "0.5", "--draws", "200"]
    capsys.readouterr()
    assert main([*command, "--json", "-o", str(study / "draws.csv")]) == 0
    a = json.loads(capsys.readouterr().out)["inputs"]["a"]
    assert (a["value"], a["std"]) == pytest.approx((8 / 9, 1 / 3), abs=0.08)  # The precision is 1 + 2 / 0.5².
    assert pandas.read_csv(study / "draws.csv").shape == (400, 1)
    (study / "measured.csv").write_text("bb,sum\n1.5,2.1\n4,4.9\n")
    assert main(command) == 2
    assert "bb is neither an output nor an input" in capsys.readouterr().err
