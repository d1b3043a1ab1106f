import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.study.tables.samples import BODY, CLEAN, COUNTED, INPUTS, RUNS, read
from torchpce.study.tables import read_table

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


@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "inferred"])
@pytest.mark.parametrize("form", TEXTS)
def test_forms_of_text(tmp_path, form, inputs):
    (tmp_path / "runs").write_bytes(TEXTS[form].encode())
    np.testing.assert_array_equal(read(tmp_path / "runs", inputs), RUNS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "runs").write_bytes(CLEAN.encode(encoding))
    np.testing.assert_array_equal(read(tmp_path / "runs"), RUNS)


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
