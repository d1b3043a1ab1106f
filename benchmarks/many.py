"""Many outputs, and many runs."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch

import torchpce as tp
from benchmarks.common import header, problem, row, split
from benchmarks.functions import PISTON, piston
from benchmarks.measure import megabytes, timed

STRATEGIES = ("shared", "pca", "separate")


def strategies(options: Namespace) -> None:
    """The error summed over outputs, and that of the median output, for each strategy."""
    header("Data", "Runs", "Outputs", "Strategy", "Pooled error", "Median error", "Fresh runs held", "Fit (s)")
    for name, n in (("transmission_line", 100), *([("citycovid/", 200)] if options.data else [])):
        case = split(name, n, 0, options.data)
        for strategy in STRATEGIES:
            model, seconds = timed(tp.PCEGPR(case.inputs, multi_output=strategy).fit, case.X, case.y)
            mean, std = model.predict(case.X_test, return_std=True)
            assert np.isfinite(mean).all() and np.isfinite(std).all()
            misses, variances = np.abs(mean - case.y_test), case.y_test.var(axis=0)
            errors, varying = np.mean(misses**2, axis=0), variances > 0
            pooled, median = errors.sum() / variances.sum(), np.median(errors[varying] / variances[varying])
            held = np.mean((misses <= 1.96 * std)[:, varying])
            row(name.strip("/"), n, len(errors), strategy, float(pooled), float(median), f"{held:.0%}", seconds)


def outputs(options: Namespace) -> None:
    """The default's time for a series of 1,001 outputs, beside the median time for one of them."""
    header(
        "Series",
        "Runs",
        "One output (s)",
        "1,001 outputs (s)",
        "Ratio",
        "Their indices (s)",
        "Over one's",
        "Peak memory (GB)",
    )
    decay = tp.Inputs([tp.Uniform(0.1, 0.4), tp.Normal(1, 0.1), tp.Uniform(0.5, 1.5)])
    network, t = tp.problems.transmission_line(np.linspace(2e7, 2e9, 1001)), np.linspace(0.1, 10, 1001)
    for name, inputs, simulator in (
        ("Damped wave, 3 inputs", decay, lambda x: x[:, 2:] * np.exp(-x[:, :1] * t) * np.cos(x[:, 1:2] * t)),
        ("Line's gain, 27 inputs", network.inputs, lambda x: np.abs(network(x))),
    ):
        X = inputs.sample(100, random_state=0).numpy()
        y = simulator(X)
        one = float(np.median([timed(tp.PCEGPR(inputs).fit, X, y[:, j])[1] for j in range(100, 1001, 200)]))
        model, many = timed(tp.PCEGPR(inputs).fit, X, y)
        indices = timed(model.sobol)[1]
        of_one = float(np.median([timed(tp.PCEGPR(inputs).fit(X, y[:, j]).sobol)[1] for j in (200, 500, 800)]))
        row(name, len(X), one, many, many / one, indices, indices / of_one, megabytes() / 1000)


def limits(options: Namespace) -> None:
    """The time for a limit on each of 200 outputs, beside that for a model of one of them. Fits have 60 runs."""
    header("Model", "One output (s)", "200 outputs (s)", "Ratio")
    inputs = tp.Inputs([tp.Uniform(0.1, 0.4), tp.Normal(1, 0.1), tp.Normal(1, 0.2)])
    t = torch.linspace(0.1, 10, 200, dtype=torch.float64)
    X = inputs.sample(60, random_state=0)

    def wave(times: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return x[:, 2:] * (1 + (-x[:, :1] * times).exp() * (x[:, 1:2] * times).cos() / 4)

    makers = {
        "AutoPCE": lambda function: tp.AutoPCE(inputs).fit(X, function(X)),
        "PCEGPR": lambda function: tp.PCEGPR(inputs).fit(X, function(X)),
        "SparsePCE": lambda function: tp.SparsePCE(inputs, solver="lars", degree=5, q_norm=1).fit(X, function(X)),
        "from_function": lambda function: tp.from_function(function, inputs),
    }
    for name, make in makers.items():
        one = float(np.median([timed(make(partial(wave, t[[j]])).exceedance, 1.7)[1] for j in (40, 100, 160)]))
        many = timed(make(partial(wave, t)).exceedance, 1.7)[1]
        row(name, one, many, many / one)


def runs(options: Namespace) -> None:
    """Time, memory and error with many runs, on a piston's cycle time and on the borehole."""
    header("Model", "Runs", "Error", "Fit (s)", "Peak memory (GB)")
    borehole = problem("borehole")
    for name, inputs, simulator in (("Piston, 7 inputs", PISTON, piston), ("Borehole, 8", borehole.inputs, borehole)):
        fresh = inputs.sample(20_000, "mc", random_state=1).numpy()
        for n in (10_000, 100_000):
            X = inputs.sample(n, random_state=0).numpy()
            model, seconds = timed(tp.PCEGPR(inputs).fit, X, simulator(X))
            row(name, n, 1 - model.score(fresh, simulator(fresh)), seconds, megabytes() / 1000)
