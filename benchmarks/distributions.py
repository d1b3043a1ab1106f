"""The output's distribution: each route's own error, and the comparison of Novák, Valdebenito and Faes."""

from argparse import Namespace

import numpy as np
import scipy.special
import scipy.stats
import torch

import torchpce as tp
from benchmarks.common import header, problem, row
from torchpce import statistics

ROUTES = {
    "Sampling": {},
    "Mixture": {"method": "fractional"},
    "Mixture, Hölder": {"method": "fractional", "moments": "holder"},
}


def routes(options: Namespace) -> None:
    """On exact expansions: the worst relative error of the moments of order 1 to 3, and the worst of the CDF."""
    header(
        "Output", "Moments", "Moments, Hölder", *(f"CDF: {name}" for name in ROUTES), "Gram-Charlier", "Tail of 1e-6"
    )
    orders, levels, gumbel = np.linspace(1, 3, 9), np.linspace(0.0005, 0.9995, 1000), scipy.stats.gumbel_r(10, 2)
    for name, truth, function, inputs in (
        ("Gaussian sum", scipy.stats.norm(50, 12**0.5), problem("gaussian_sum"), problem("gaussian_sum").inputs),
        ("Five squared normals", scipy.stats.chi2(5), lambda x: x.square().sum(dim=1), [tp.Normal()] * 5),
        ("Gumbel", gumbel, lambda x: x[:, 0], [gumbel]),
    ):
        expansion = tp.project(function, inputs, 2).requires_grad_(False)
        ends = {"lb": truth.ppf(1e-15), "ub": truth.isf(1e-15)}
        exact = np.array([truth.expect(lambda y, r=r: abs(y) ** r, **ends) for r in orders])
        moments = [statistics.fractional_moments(expansion, orders, route).numpy() for route in ("sampling", "holder")]
        laws = [statistics.distribution(expansion, **each) for each in (*ROUTES.values(), {"method": "gram-charlier"})]
        errors = [each / exact - 1 for each in moments] + [law.cdf(truth.ppf(levels)) - levels for law in laws]
        tail = float(statistics.exceedance(expansion, truth.isf(1e-6)))
        row(name, *(float(np.abs(each).max()) for each in errors), f"{tail / 1e-6 - 1:+.0%}")


def divergence(y: torch.Tensor, law: statistics.OutputDistribution) -> float:
    """The paper's eq. 21 between many true outputs and a distribution, over their standard deviation."""
    grid = np.linspace(float(y.min()), float(y.max()), 2000)
    gaps = scipy.special.kl_div(statistics.SampledDistribution(y).cdf(grid), law.cdf(grid).clip(1e-12))
    return float(np.trapezoid(gaps, grid) / torch.std(y))


def comparison(options: Namespace) -> None:
    """The mean of the paper's eq. 21, over the output's deviation. The baseline fits the runs' own moments."""
    header("Model", "Runs", "Mixture, runs alone", *ROUTES)
    for name in ("gaussian_sum", "plate", "quarter_car"):
        simulator = problem(name)
        y = simulator(simulator.inputs.sample(2**17, "sobol", random_state=0))
        for n in (20, 60, 200):
            errors = []
            for seed in range(options.repeats):
                X = simulator.inputs.sample(n, random_state=seed)
                runs = simulator(X)
                model = tp.SparsePCE(simulator.inputs, solver="lars").fit(X, runs)
                laws = [statistics.fit_meigd_lesnd(runs)]
                laws += [model.distribution(**each) for each in ROUTES.values()]
                errors.append([divergence(y, law) for law in laws])
            row(name, n, *np.mean(errors, axis=0).tolist())
