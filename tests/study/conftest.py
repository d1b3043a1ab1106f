import numpy as np
import pytest

import torchpce as tp

TOML = """
[inputs.a]
distribution = "normal"
mean = 0
std = 1

[inputs.b]
distribution = "uniform"
low = 0
high = 6
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "inputs.toml").write_text(TOML)
    a, b = tp.Inputs.from_file(tmp_path / "inputs.toml").sample(25, random_state=0).numpy().T
    np.savetxt(tmp_path / "runs.csv", np.c_[b, a + b, a, 0 * a], delimiter=",", header="b,sum,a,zero", comments="")
    return tmp_path
