import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The examples run on few runs here.


@pytest.fixture
def run(monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng([]):
            return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

    return run


def test_transmission_line(run):
    names = run("transmission_line", "--runs=50", "--frequencies=3")
    np.testing.assert_allclose(names["moments"].std.value, names["reference"].std(axis=0), rtol=0.15)
    assert Path("transmission_line.png").stat().st_size


def test_bimodal(run):
    assert run("bimodal", "--runs=200")["check"].distance < 0.12
    assert Path("bimodal.png").stat().st_size


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_amplifier(run):
    model = run("amplifier", "--budget=24")["study"].model
    base = 12 * 10 / 57
    assert model.moments().mean.value[0] == pytest.approx(12 - 4.7 * (base - 0.66) / 1.045, rel=0.03)
    assert model.sobol().total["bypass"].value.tolist() == [pytest.approx(0, abs=1e-3), pytest.approx(0.8, abs=0.15)]


def output_of(name, *arguments):
    """From a process of its own, since importing BoTorch changes GPyTorch's settings."""
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments]
    return subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True, timeout=240)


def test_deploy(run):
    names = run("deploy", "--backend=eager")
    for module in ("layer", "compiled", "exported"):
        torch.testing.assert_close(names[module](names["points"]), names["reference"].float(), rtol=1e-5, atol=0)


def test_network_statistics(run):
    names = run("network_statistics", "--steps=600")
    assert names["sobol"].total.value.tolist() == pytest.approx(names["ishigami"].exact.total, abs=0.03)


def test_robust_design(run):
    names = run("robust_design", "--steps=500")
    designs, x = names["designs"].sample(256, "sobol", 0), names["inputs"].sample(256, "sobol", 0)
    everywhere, check = names["amplitude"](designs[:, None], x), names["check"]
    assert check.mean() + 2 * check.std() < 1.04 * (everywhere.mean(dim=1) + 2 * everywhere.std(dim=1)).min()


def test_network_process(run):
    names = run("network_process", "--steps=100")
    alone, *helped = names["errors"].values()
    assert max(helped) < alone / 3
    # For sin(w·x), the characteristic function of a uniform input gives the total indices.
    w = np.array([1.5, -1.2, 0.9, 0.8, -0.6, 0.5])
    once, twice = np.sinc(w / np.pi), np.sinc(2 * w / np.pi)
    totals = 1 - once**2 * (1 - twice.prod() / twice) / (1 - twice.prod())
    np.testing.assert_allclose(names["sobol"].total.value, totals, atol=0.02)


def test_network_stochastic(run):
    assert run("network_stochastic", "--steps=400")["error"] < 0.015


def test_torch_lbfgs_reaches_the_optimum_of_fit(run):
    names = run("stochastic_lbfgs")
    by_fit, by_torch = (names[key].log_prob(names["X"], names["y"]).sum().item() for key in ("fitted", "trained"))
    assert by_fit == pytest.approx(by_torch, abs=0.05)
    torch.testing.assert_close(names["fitted"].coefficients, names["trained"].coefficients, atol=2e-3, rtol=0)


def test_gradients_cut_the_error_on_the_borehole_tenfold(run):
    assert all(after < before / 10 for before, after in run("gradients")["errors"].values())


def test_pyro_program_finds_the_offsets(run):
    names = run("pyro_program", "--steps=200")
    torch.testing.assert_close(names["offsets"].mean(dim=0), names["true_offsets"], atol=0.05, rtol=0)
    assert names["offsets"].std(dim=0).max() < 0.05


def test_model_selection(run):
    names = run("model_selection", "--threads")
    assert names["search"].best_params_["sparsepce__degree"] > 1
    assert names["scores"].min() > 0.999
    assert names["errors"].max() < 0.01


def test_bayesian_optimisation():
    first, last = map(float, re.findall(r": (\d+\.\d)", output_of("bayesian_optimisation", "--steps=2")))
    assert last < 0.75 * first


def test_two_processes_reach_the_result_of_one(run, monkeypatch, capsys):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    run("data_parallel", "--steps=40")
    differences = re.findall(r"differ from one by (.*)", capsys.readouterr().out)
    assert list(map(float, differences)) == pytest.approx([0, 0], abs=1e-6)
