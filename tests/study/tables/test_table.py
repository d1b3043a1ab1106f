import re

import numpy as np
import pandas
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpce as tp
from torchpce.study.tables import formats
from torchpce.study.tables.table import read_table

INPUTS = tp.Inputs({"Load": tp.Uniform(-2e4, 2e4), "größe": tp.Uniform(0, 1), "fixed": 3.0})
RUNS = np.array([[1250.5, 0.25, -1.5e-7], [-3000, 0.125, 2.75], [1e4, 0.5, 1e-120], [17.5, 1, 0]])
BODY = "".join(",".join(map(repr, row)) + "\n" for row in RUNS.tolist())
CLEAN = "Load,größe,y\n" + BODY
COUNTED = [f"{k + 1},{line}" for k, line in enumerate(BODY.splitlines(keepends=True))]
TEXTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "commas and spaces": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": re.sub(r"[^,\n]+", lambda m: f'"{m[0].replace(".", ",")}"', CLEAN),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250").replace("10000", "10.000"),
    "typeset": CLEAN.replace("1250", "1\u00a0250").replace(",-", ",\u2212"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": 'Runs of 3 March, 2026\n# made by "solver 2\n\n' + CLEAN + "# end\n",
    "excel's separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "commented names": "# Load größe y\n" + BODY.replace(",", " "),
    "units row": "Load,größe,y\nkN,1,m/s\n" + BODY,
    "units in names": "Load [kN],größe (-),y\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "index": ",Load,größe,y\n" + "".join(COUNTED),
    "index as from R": "Load,größe,y\n" + "".join(COUNTED),
    "run numbers": "Run no.,Load,größe,y\n" + "".join(COUNTED),
    "labels": "case,Load,größe,y\n" + "".join("job " + line for line in COUNTED),
    "other case": '" LOAD ","Größe",y\n' + BODY,
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "fortran": "Load größe y\n"
    + "".join(" ".join(f"{v:.5E}" for v in row) + "\n" for row in RUNS).replace("E-120", "-120").replace("E", "D"),
}


def read(path, inputs=INPUTS, **options):
    X, y = read_table(path, inputs, **options).split(inputs, None)
    assert list(y) == ["y"]
    return np.c_[X.to_numpy()[:, :2], y]


@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "inferred"])
@pytest.mark.parametrize("form", TEXTS)
def test_forms_of_text(tmp_path, form, inputs):
    (tmp_path / "runs").write_bytes(TEXTS[form].encode())
    np.testing.assert_array_equal(read(tmp_path / "runs", inputs), RUNS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "runs").write_bytes(CLEAN.encode(encoding))
    np.testing.assert_array_equal(read(tmp_path / "runs"), RUNS)


def test_binary_forms(tmp_path):
    frame = pandas.DataFrame(RUNS, columns=["Load", "größe", "y"])
    with pandas.ExcelWriter(tmp_path / "runs.xlsx") as workbook:
        pandas.DataFrame({"About": ["Some runs"]}).to_excel(workbook, sheet_name="Notes")
        frame.to_excel(workbook, sheet_name="Runs", startrow=2, startcol=1)
    scipy.io.savemat(tmp_path / "runs.mat", {"X": RUNS[:, :2], "y": RUNS[:, 2], "author": "me"})
    np.savez(tmp_path / "runs.npz", **frame)
    for name in ("runs.xlsx", "runs.mat", "runs.npz"):
        np.testing.assert_array_equal(read(tmp_path / name), RUNS)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:150])
        with pytest.raises(ValueError, match="damaged"):
            read(tmp_path / name)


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


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "runs").open("wb") as file:
        file.truncate(formats.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="up to 250 MB"):
        read(tmp_path / "runs")


PIECES = st.sampled_from([*',;\t \n"#.-e1', "", "Load", "größe", "y", "nan", "\0", "1,000", "'", "[", "run"])


@settings(max_examples=400)
@given(
    st.sampled_from(list(TEXTS.values())),
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 30), PIECES), max_size=5),
    st.booleans(),
)
def test_any_text_gives_a_table_or_our_own_error(tmp_path_factory, text, edits, declared):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path, inputs = tmp_path_factory.getbasetemp() / "fuzzed", INPUTS if declared else None
    path.write_bytes(text.encode())
    try:
        X, y = read_table(path, inputs).split(inputs, None)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(X) == len(y) > 0
