import numpy as np
import pytest
import scipy.io

from tests.study.tables.samples import RUNS, assert_refused_when_cut_short, read


@pytest.mark.parametrize("X", [RUNS[:, :2], RUNS[:, :2].T], ids=["runs as rows", "runs as columns"])
def test_a_matlab_file_with_a_matrix_of_inputs(tmp_path, X):
    path = tmp_path / "runs.mat"
    scipy.io.savemat(path, {"X": X, "y": RUNS[:, 2], "author": "me"})
    np.testing.assert_array_equal(read(path), RUNS)
    assert_refused_when_cut_short(path)


def test_a_numpy_archive_with_a_vector_for_each_column(tmp_path):
    path = tmp_path / "runs.npz"
    np.savez(path, Load=RUNS[:, 0], größe=RUNS[:, 1], y=RUNS[:, 2])
    np.testing.assert_array_equal(read(path), RUNS)
    assert_refused_when_cut_short(path)
