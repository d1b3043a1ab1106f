import pytest

from tests.study.tables.samples import BODY, CLEAN, COUNTED, INPUTS, read
from torchpce.study.tables import read_table


def test_what_was_skipped_is_reported(tmp_path):
    (tmp_path / "runs").write_text("A title\nrun,Load,größe,y\n,kN,-,m\n" + "".join(COUNTED), encoding="utf-8")
    table = read_table(tmp_path / "runs", INPUTS)
    table.split(INPUTS, None)
    assert table.notes == [
        "Skipped line 1 above the names.",
        "Skipped line 3 as units.",
        "Skipped the column run: it counts the runs.",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Load;größe;y\n1,250;1;2\n3;0;4", r"line 2, column Load: in '1,250'.*--decimal"),
        ("Load;größe;y\n1,5;0.5;2\n3;0;4", r"line 2, column Load.*decimal comma, but line 2, column größe"),
        ("Load,größe,y\n1,5,0,5,2,5\n3,5,0,1,4,2", "Line 2 has 6 values.*semicolons"),
        ("Load größe y\n1 0.5 2\n3 4", "Line 3 has 2 values"),
        (CLEAN + "1,50%,2", "line 6, column größe: '50%' is not a number"),
        (CLEAN + "1,1_0,2", "'1_0' is not a number"),
        ("id,Load,größe,y\n" + "".join(COUNTED) + "Mean,1,0.5,2", "Line 6 looks like a summary"),
        ("load,LOAD,größe,y\n" + "".join(COUNTED), "all match 'Load'"),
        ("Load,y,größe,y\n" + "".join(COUNTED), "Several columns are named 'y'"),
        ("Lod,größe,y\n" + BODY, "Did you mean 'Lod'"),
        (BODY, "Expected a row of column names"),
        ("", "Expected a row of column names"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, text, cause):
    (tmp_path / "runs").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "runs")


def test_the_decimal_mark_can_be_given(tmp_path):
    (tmp_path / "runs").write_text("Load;größe;y\n1,250;1;2\n3;0;4", encoding="utf-8")
    assert [read(tmp_path / "runs", decimal=mark)[0, 0] for mark in ",."] == [1.25, 1250]
