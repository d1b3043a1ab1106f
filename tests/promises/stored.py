"""Small fits of every estimator, and what is asked of them once they are stored.

Run it when a release has a new model format: ``python tests/promises/stored.py FOLDER [MODEL ...]``.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas

import torchpce as tp

INPUTS = tp.Inputs({"load": tp.Gumbel(mean=2, std=0.3), "gap": tp.Uniform(0, 1), "fixed": 1.0})
LABELLED = tp.Inputs({"load": INPUTS["load"], "gap": INPUTS["gap"], "wood": tp.Categorical(["oak", "ash", "elm"])})
POINTS = [[2.0, 0.3, 1.0], [2.5, 0.1, 1.0]]
FIXED = {"degree": 2, "q_norm": 1}
MODELS = {
    "adaptive": lambda: tp.PCEGPR(INPUTS),
    "geometric": lambda: tp.PCEGPR(INPUTS, prior="geometric", isotropic=True, noise=0.01, integrate=False),
    "components": lambda: tp.PCEGPR(INPUTS, multi_output="pca", components=1, integrate=False),
    "sparse": lambda: tp.SparsePCE(INPUTS, **FIXED),
    "bayesian": lambda: tp.BayesianPCE(INPUTS, **FIXED),
    "kriging": lambda: tp.PCKriging(INPUTS, nugget="auto", **FIXED),
    "separable": lambda: tp.PCKriging(INPUTS, correlation="matern32", separable=True, length_scale=0.7, **FIXED),
    "stochastic": lambda: tp.StochasticPCE(INPUTS, degree=1, q_norm=1, folds=2),
    "lambda": lambda: tp.GLaM(INPUTS, degree=1, q_norm=1, shape_degree=0),
    "auto": lambda: tp.AutoPCE(INPUTS.with_families("legendre")),
    "transformed": lambda: tp.PCEGPR(INPUTS, transform="log"),
    "transformed-sparse": lambda: tp.SparsePCE(INPUTS, transform="log", **FIXED),
    "labels": lambda: tp.AutoPCE(LABELLED),
    "fidelities": lambda: tp.MultiFidelityPCE(INPUTS),
    "under": lambda: tp.SparsePCE(INPUTS, **FIXED),
}


def fitted(name):
    X = pandas.DataFrame(INPUTS.sample(20, random_state=0).numpy(), columns=INPUTS.names)
    y = pandas.DataFrame({"stress": X["load"] * (1 + X["gap"]) + 0.1 * np.random.default_rng(0).standard_normal(20)})
    if name == "components":
        y = y.assign(strain=y["stress"] * X["gap"], zero=0.0)
    if name == "labels":
        X = X.drop(columns="fixed").assign(wood=["oak", "ash", "elm", "ash"] * 5)
        y["stress"] += X["wood"] == "elm"
    if name == "fidelities":
        levels = np.repeat([0, 1], [14, 6])
        return MODELS[name]().fit(X, y.assign(stress=y["stress"] * (1 + levels)), fidelity=levels)
    model = MODELS[name]().fit(X, y)
    return model.under({"gap": tp.Uniform(0.05, 0.5)}) if name == "under" else model


def results(model):
    """Numbers that do not depend on random draws."""
    mean, std = model.predict(POINTS, return_std=True)
    values = {"prediction": mean, "std": std, "loo_error": model.loo_error_, "runs": model.runs_[1]}
    values["mean"] = model.moments().mean.value
    values["total"] = model.sobol(normalize=False).total.value
    return {key: np.ravel(value).tolist() for key, value in values.items()}


def attributes(model):
    """The fitted attributes that a model has."""
    return [name for name in dir(model) if name[-1] == "_" and name[0] != "_" and hasattr(model, name)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.FitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    lines = []
    for name in sys.argv[2:] or MODELS:
        model = fitted(name)
        model.save(folder / f"{name}.pt")
        entry = {"estimator": type(model).__name__, "attributes": attributes(model), "results": results(model)}
        lines.append(f'"{name}": {json.dumps(entry)}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
