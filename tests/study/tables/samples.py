"""One small table, which the tests of each format save in their own way."""

import numpy as np
import pytest

import torchpce as tp
from torchpce.study.tables import read_table

INPUTS = tp.Inputs({"Load": tp.Uniform(-2e4, 2e4), "größe": tp.Uniform(0, 1), "fixed": 3.0})
RUNS = np.array([[1250.5, 0.25, -1.5e-7], [-3000, 0.125, 2.75], [1e4, 0.5, 1e-120], [17.5, 1, 0]])
BODY = "".join(",".join(map(repr, row)) + "\n" for row in RUNS.tolist())
CLEAN = "Load,größe,y\n" + BODY
COUNTED = [f"{k + 1},{line}" for k, line in enumerate(BODY.splitlines(keepends=True))]


def read(path, inputs=INPUTS, **options):
    X, y = read_table(path, inputs, **options).split(inputs, None)
    assert list(y) == ["y"]
    return np.c_[X.to_numpy()[:, :2], y]


def assert_refused_when_cut_short(path):
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="damaged"):
        read(path)
