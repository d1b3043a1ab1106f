import io
import json

import pandas
import pytest

from torchpce.study.cli import main


def test_a_study_through_files(study, capsys):
    inputs, runs = str(study / "inputs.toml"), study / "design.csv"
    first = ["design", inputs, "-n", "20", "--method", "d-optimal", "--degree", "2", "-o", str(runs)]
    assert [main(first), main(first)] == [0, 2]
    assert "exists" in capsys.readouterr().err
    table = pandas.read_csv(runs)
    assert list(table) == ["a", "b", "sample_weight"]
    table.assign(y=table["a"] + table["b"]).to_csv(runs, index=False)
    assert main(["analyze", str(runs), "--inputs", inputs, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], list(result["outputs"])) == ("auto", ["y"])
    assert result["outputs"]["y"]["std"]["value"] == pytest.approx(2, rel=1e-5)
    assert main(["design", inputs, "-n", "3", "--runs", str(runs)]) == 0
    assert pandas.read_csv(io.StringIO(capsys.readouterr().out))["b"].between(0, 6).tolist() == [True] * 3
