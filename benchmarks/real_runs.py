"""Tables of real simulator runs: their splits, the peers, and the scores of a predictive distribution."""

import json
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
import pandas
import scipy.special

import torchpce as tp
from benchmarks.common import Split
from benchmarks.plain_script import matern_pipeline

ot.TBB.SetThreadsNumber(1)
ot.Log.Show(ot.Log.NONE)

#: The ends of the 95% band, and then the midpoints whose quantiles give the CRPS.
LEVELS = np.r_[0.025, 0.975, (np.arange(100) + 0.5) / 100]
_MOST_TESTED = 500


def table_names(data: Path) -> list[str]:
    """The folders under ``tables``. Each has ``runs.csv``, and ``about.json`` with its inputs and outputs."""
    return sorted(path.parent.name for path in (data / "tables").glob("*/about.json"))


def table_split(data: Path, name: str, output: int, seed: int, runs: int | None = None) -> Split:
    """Random runs of one output, by default eight for each input within 50 and 160, and up to 500 others.

    The inputs are uniform over the table's box, without its categorical columns.
    """
    folder = data / "tables" / name
    about = json.loads((folder / "about.json").read_text())
    table = pandas.read_csv(folder / "runs.csv")
    X = table[[column for column in about["inputs"] if column not in about["categorical"]]].to_numpy(float)
    y = table[about["outputs"][output % len(about["outputs"])]].to_numpy(float)
    inputs = tp.Inputs([tp.Uniform(low, high) for low, high in zip(X.min(axis=0), X.max(axis=0), strict=True)])
    count = runs or int(min(max(8 * X.shape[1], 50), 160, 0.7 * len(X)))
    order = np.random.default_rng(seed).permutation(len(X))
    fitted = order[:count]
    tested = order[count : count + _MOST_TESTED]
    return Split(inputs, X[fitted], y[fitted], X[tested], y[tested])


def scores(case: Split, mean: np.ndarray, quantiles: np.ndarray) -> tuple[float, float, float]:
    """The relative squared error, the CRPS over the standard deviation, and the share that the 95% bands hold."""
    misses = case.y_test[:, None] - quantiles
    pinball = np.maximum(LEVELS * misses, (LEVELS - 1) * misses)[:, 2:]
    held = (misses[:, 0] >= 0) & (misses[:, 1] <= 0)
    return case.error(mean), float(2 * pinball.mean() / case.y_test.std()), float(held.mean())


def normal_quantiles(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Those at ``LEVELS``."""
    return mean[:, None] + std[:, None] * scipy.special.ndtri(LEVELS)


def matern_process(case: Split) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's anisotropic Matérn process."""
    with warnings.catch_warnings(action="ignore"):
        model = matern_pipeline(case.X.shape[1]).fit(case.X, case.y)
        mean, std = model.predict(case.X_test, return_std=True)
    return mean, normal_quantiles(mean, std)


def openturns_process(case: Split) -> tuple[np.ndarray, np.ndarray]:
    """OpenTURNS' kriging with the same kernel, a constant trend and a learned nugget, on standardised data."""
    shift, scale = _standardisation(case.X)
    d = len(shift)
    kernel = ot.MaternModel([d**0.5] * d, [1.0], 2.5)
    kernel.setNuggetFactor(1e-2)
    kernel.activateNuggetFactor(True)
    y = (case.y[:, None] - case.y.mean()) / case.y.std()
    fitter = ot.GaussianProcessFitter((case.X - shift) / scale, y, kernel, ot.ConstantBasisFactory(d).build())
    optimizer = ot.TNC()  # The default, COBYLA, stops near its start within such wide bounds.
    optimizer.setCheckStatus(False)  # A failed line search leaves the best point so far.
    optimizer.setMaximumCallsNumber(1000)
    fitter.setOptimizationAlgorithm(optimizer)
    fitter.setOptimizationBounds(ot.Interval([1e-2] * d + [1e-12], [1e3] * d + [1.0]))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    result = regression.getResult()
    points = ot.Sample((case.X_test - shift) / scale)
    mean = case.y.mean() + case.y.std() * np.ravel(result.getMetaModel()(points))
    variances = np.ravel(ot.GaussianProcessConditionalCovariance(result).getConditionalMarginalVariance(points))
    return mean, normal_quantiles(mean, case.y.std() * np.sqrt(variances.clip(0)))


def _standardisation(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
