"""PC-Kriging: its accuracy and its bands, and its agreement with OpenTURNS."""

from argparse import Namespace

import numpy as np
import openturns as ot

import torchpce as tp
from benchmarks.common import SMOOTH, geometric_mean, header, row, split, true_totals
from benchmarks.measure import timed


def accuracy(options: Namespace) -> None:
    """With 80 runs: the error over that of degree-3 LARS, and how often 95% intervals hold."""
    header("Problem", "LARS error", "Sequential / LARS", "Optimal / LARS", "Fresh runs held", "Indices held", "Fit (s)")
    for name in SMOOTH:
        truth, results = true_totals(name), []
        for seed in range(options.repeats):
            case = split(name, 80, seed)
            others = tp.SparsePCE(case.inputs, solver="lars", degree=3, q_norm=1), tp.PCKriging(case.inputs)
            lars, sequential = (case.error(model.fit(case.X, case.y).predict(case.X_test)) for model in others)
            model, seconds = timed(tp.PCKriging(case.inputs, mode="optimal").fit, case.X, case.y)
            (mean, std), total = model.predict(case.X_test, return_std=True), model.sobol().total
            held = (
                np.abs(mean - case.y_test) <= 1.96 * std,
                ((total.low <= truth) & (truth <= total.high))[truth > 0.01],
            )
            results.append([lars, sequential / lars, case.error(mean) / lars, *map(np.mean, held), seconds])
        columns = np.transpose(results)
        shares = (f"{column.mean():.0%}" for column in columns[3:5])
        row(name, *map(geometric_mean, columns[:3]), *shares, float(np.median(columns[5])))


def openturns(options: Namespace) -> None:
    """Predictions beside OpenTURNS' universal kriging, with a linear trend and the same hyperparameters."""
    ot.ResourceMap.SetAsScalar("CovarianceModel-DefaultNuggetFactor", 0.0)
    case, lengths = split("ishigami", 40, 0), np.array([0.8, 0.5, 1.1])
    scales, points = lengths * np.pi / 3**0.5, case.X_test[:200]
    header("Correlation", "Largest difference of the mean", "Of the variance")
    for name, nu in (("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5), ("gaussian", None)):
        trend = tp.Basis(case.inputs, 1).indices
        model = tp.PCKriging(case.inputs, indices=trend, correlation=name, length_scale=lengths).fit(case.X, case.y)
        amplitude = [model.process_variance_**0.5]
        kernel = ot.MaternModel(scales, amplitude, nu) if nu else ot.SquaredExponential(scales, amplitude)
        fitter = ot.GaussianProcessFitter(case.X, case.y[:, None], kernel, ot.LinearBasisFactory(3).build())
        fitter.setOptimizeParameters(False)
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        theirs = ot.GaussianProcessConditionalCovariance(regression.getResult())
        mean, std = model.predict(points, return_std=True)
        pairs = (mean, theirs.getConditionalMean(points)), (std**2, theirs.getConditionalMarginalVariance(points))
        row(name, *(float(np.abs(ours - np.ravel(other)).max()) for ours, other in pairs))
