import subprocess
import sys

WORKER = """
import sys, numpy as np
from torchpce.study.simulators.calls import simulate
(run,) = simulate(np.sum, np.array([[1.0, 2.0]]), [7], False)
print(run.row, run.y, "torch" in sys.modules)
"""


def test_a_worker_runs_a_numpy_simulator_without_loading_torch():
    assert subprocess.check_output([sys.executable, "-c", WORKER], text=True).split() == ["7", "3.0", "False"]
