import io

import pandas
import pytest

from tests.study.helpers import analyze, edit
from torchpce.study.cli import main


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
