import numpy as np
import pandas
import pytest

from tests.study.tables.samples import RUNS, assert_refused_when_cut_short, read

FRAME = pandas.DataFrame(RUNS, columns=["Load", "größe", "y"])


def test_the_sheet_with_the_inputs_is_read(tmp_path):
    path = tmp_path / "runs.xlsx"
    with pandas.ExcelWriter(path) as workbook:
        pandas.DataFrame({"About": ["Some runs"]}).to_excel(workbook, sheet_name="Notes")
        FRAME.to_excel(workbook, sheet_name="Runs", startrow=2, startcol=1)
    np.testing.assert_array_equal(read(path), RUNS)
    assert_refused_when_cut_short(path)


def test_two_sheets_of_runs_need_a_choice(tmp_path):
    path = tmp_path / "runs.xlsx"
    with pandas.ExcelWriter(path) as workbook:
        FRAME.to_excel(workbook, sheet_name="Coarse", index=False)
        (FRAME / 2).to_excel(workbook, sheet_name="Fine", index=False)
    with pytest.raises(ValueError, match="Coarse.*Fine.*--sheet"):
        read(path)
    np.testing.assert_array_equal(read(path, sheet="Fine"), RUNS / 2)
