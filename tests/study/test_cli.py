import subprocess
import sys

import pytest

from tests.study.helpers import analyze, edit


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


def test_missing_file(tmp_path, capsys):
    assert analyze(tmp_path) == 2
    assert "No such file" in capsys.readouterr().err


def test_import_and_help_load_nothing_heavy():
    code = "import sys, torchpce.study.cli as c; c._parser().format_help(); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
