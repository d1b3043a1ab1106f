"""The study that a user would script instead. As a program, it reads a CSV file whose last column is the output."""

import sys
import warnings

import numpy as np
import pandas
import scipy.stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler


def matern_pipeline(d: int) -> Pipeline:
    """An anisotropic Matérn-5/2 process with a noise term, on standardised data, from one start."""
    matern = Matern(np.full(d, d**0.5), (1e-2, 1e4), nu=2.5)
    kernel = ConstantKernel(1, (1e-3, 1e7)) * matern + WhiteKernel(1e-2, (1e-12, 1))
    return make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))


def study(X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The relative error on five folds, and the total indices over the runs' box from 8,192 points."""
    with warnings.catch_warnings(action="ignore"):
        model = matern_pipeline(X.shape[1]).fit(X, y)
        held_out = cross_val_predict(model, X, y, cv=KFold(5, shuffle=True, random_state=0))
    box = [scipy.stats.uniform(column.min(), np.ptp(column)) for column in X.T]
    indices = scipy.stats.sobol_indices(func=lambda points: model.predict(points.T), n=8192, dists=box, rng=0)
    return float(np.mean((held_out - y) ** 2) / y.var()), indices.total_order


if __name__ == "__main__":
    table = pandas.read_csv(sys.argv[1]).to_numpy()
    print(*study(table[:, :-1], table[:, -1]))
