"""scikit-learn's pipelines, grid searches and cross-validation, with the fits spread over a Dask cluster."""

import argparse

import joblib
import numpy as np
from distributed import Client
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import torchpce as tp

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", action="store_true", help="run the workers in this process")
    options = parser.parse_args()

    borehole = tp.problems.borehole()
    X = borehole.inputs.sample(60, random_state=0).numpy()
    y = borehole(X)

    # A table with a leading column of run numbers, which the pipeline drops.
    table, sparse = np.c_[np.arange(len(X)), X], tp.SparsePCE(borehole.inputs, solver="lars", q_norm=1)
    pipeline = make_pipeline(FunctionTransformer(np.delete, kw_args={"obj": 0, "axis": 1}), sparse)
    in_logs = TransformedTargetRegressor(tp.PCEGPR(borehole.inputs), func=np.log, inverse_func=np.exp)

    # Client("tcp://scheduler:8786") reaches a real cluster.
    local = {"n_workers": 2, "threads_per_worker": 1, "processes": not options.threads, "dashboard_address": None}
    with Client(**local), joblib.parallel_config(backend="dask"):
        search = GridSearchCV(pipeline, {"sparsepce__degree": [1, 2, 3]}, cv=3).fit(table, y)
        scores = cross_val_score(in_logs, X, y, cv=3)
        errors = tp.PCEGPR(borehole.inputs, n_jobs=-1).fit(X, np.c_[y, np.log(y)]).cv_error(3)

    print(f"Best of the grid: {search.best_params_}, with error {1 - search.best_score_:.1e}")
    print(f"PCEGPR on the logarithm: error {1 - scores.mean():.1e}")
    print(f"Two outputs and their folds, each on a worker: errors {errors[0]:.1e} and {errors[1]:.1e}")
