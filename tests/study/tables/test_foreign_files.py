"""What other programs put in workbooks, MATLAB files and NumPy archives."""

import struct

import numpy as np
import openpyxl
import pytest
import scipy.io

import torchpce as tp
from torchpce.study.tables.table import read_table

INPUTS = tp.Inputs({"gap": tp.Uniform(0, 2)})
GAPS = np.array([0.1, 1.234, 0.5, 1.5])


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("third", ["0,5", 0.5])
def test_a_stored_number_is_that_number_beside_text_with_commas(tmp_path, decimal, third):
    path = workbook(tmp_path / "runs.xlsx", ["gap", "y"], ["0,1", 1], [1.234, 2], [third, 3], ["1,5", 4])
    X, _ = read_table(path, INPUTS, decimal=decimal).split(INPUTS, None)
    np.testing.assert_array_equal(X["gap"], GAPS)


def test_formulas_without_values_are_called_so(tmp_path):
    rows = [[gap, f"=2*A{line}", 3 * gap] for line, gap in enumerate(GAPS, start=2)]
    path = workbook(tmp_path / "runs.xlsx", ["gap", "twice", "thrice"], *rows)
    for inputs, outputs in ((INPUTS, ["twice"]), (None, None)):
        with pytest.raises(ValueError, match="twice.*formulas without stored values"):
            read_table(path, inputs).split(inputs, outputs)
    table = read_table(path, INPUTS)
    assert list(table.split(INPUTS, None)[1]) == ["thrice"]
    assert "formulas without stored values" in table.notes[0]

    path = workbook(tmp_path / "one.xlsx", ["gap", "twice"], *(row[:2] for row in rows))
    with pytest.raises(ValueError, match="twice.*formulas without stored values"):
        read_table(path, INPUTS).split(INPUTS, None)


def matlab_object():
    """A variable of the opaque class, in which MATLAB stores a string or a table: flags, three names and a matrix."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags = [element(6, struct.pack("<II", matlab_class, 0)) for matlab_class in (17, 13)]
    inner = flags[1] + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, struct.pack("<I", 1))
    return element(
        14, flags[0] + element(1, b"note") + element(1, b"MCOS") + element(1, b"string") + element(14, inner)
    )


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_object_is_skipped(tmp_path, suffix):
    path = tmp_path / f"runs.{suffix}"
    if suffix == "npz":
        np.savez(path, gap=GAPS, y=2 * GAPS, options={"mesh": "fine"})
    else:
        scipy.io.savemat(path, {"gap": GAPS, "y": 2 * GAPS, "options": {"mesh": "fine"}})
        path.write_bytes(path.read_bytes() + matlab_object())
    table = read_table(path, INPUTS)
    np.testing.assert_array_equal(table.split(INPUTS, None)[1]["y"], 2 * GAPS)
    assert "Skipped options" in table.notes[0]
