"""What the tests of several commands, and those of the plots and the report, share."""

import numpy as np
import pandas

import torchpce as tp
from torchpce.study.cli import main

NAMES = ["<script>alert(1)</script>", r"_cost $\frac$"]
FIXED = {"solver": "ols", "degree": 1}


def analyze(study, *options):
    return main(["analyze", str(study / "runs.csv"), "--inputs", str(study / "inputs.toml"), *map(str, options)])


def edit(study, line, column, text):
    rows = [row.split(",") for row in (study / "runs.csv").read_text().splitlines()]
    rows[line - 1][column] = text
    (study / "runs.csv").write_text("\n".join(map(",".join, rows)))


def linear(count=2, outputs=1):
    inputs = tp.Inputs(dict.fromkeys([*NAMES, *map(str, range(48))][:count], tp.Uniform(0, 1)))
    X = inputs.sample(20 + 2 * count, random_state=0).numpy()
    y = pandas.DataFrame(
        {f"<b>{j}": X @ np.arange(1, count + 1) + j * X[:, 0] + 0.01 * np.sin(9 * X[:, 0]) for j in range(outputs)}
    )
    return tp.SparsePCE(inputs, **FIXED).fit(X, y)
