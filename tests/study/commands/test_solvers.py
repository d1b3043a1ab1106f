"""From a real solver's deck to a report. Both outputs are products of powers of lognormal inputs, and so lognormal."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import torchpce as tp
from torchpce.study.cli import main

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize(
    ("program", "example", "deck", "output", "factor", "powers"),
    [
        ("ngspice", "rc_filter", "filter.cir", "cutoff (Hz)", 1 / (2 * np.pi), [-1, -1]),
        ("ccx", "cantilever", "beam.inp", "deflection (mm)", 4 * 1000**3, [-1, -1, -3, 1]),
    ],
)
def test_closed_forms(tmp_path, monkeypatch, capsys, program, example, deck, output, factor, powers):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / example / deck, deck)
    assert main(["init", deck]) == 0
    assert f'["{program}"' in Path("simulator.toml").read_text()
    shutil.copytree(EXAMPLES / example, ".", dirs_exist_ok=True)  # The user's edits.
    assert main(["run", "simulator.toml", "--inputs", "inputs.toml", "-n", "30", "--jobs", "2"]) == 0

    inputs = tp.Inputs.from_file("inputs.toml")
    log_variances = np.log1p([(each.std / each.mean) ** 2 for each in inputs.marginals])
    medians = np.array([each.mean for each in inputs.marginals]) * np.exp(-log_variances / 2)
    shares = np.square(powers) * log_variances
    exact = scipy.stats.lognorm(shares.sum() ** 0.5, scale=factor * np.prod(medians**powers))
    capsys.readouterr()
    flags = ["--output", output, "--above", str(exact.isf(0.01)), "--json", "--report", "report.html"]
    assert main(["analyze", "runs.csv", "--inputs", "inputs.toml", *flags]) == 0
    result = json.loads(capsys.readouterr().out)["outputs"][output]
    assert result["mean"]["value"] == pytest.approx(exact.mean(), rel=1e-3)
    assert result["exceedance"][0]["probability"]["value"] == pytest.approx(0.01, rel=0.05)
    first = [entry["value"] for entry in result["sobol_first"].values()]
    assert first == pytest.approx(np.expm1(shares) / np.expm1(shares.sum()), abs=1e-3)
    assert f"Tighten {inputs.names[shares.argmax()]} first" in Path("report.html").read_text(encoding="utf-8")
