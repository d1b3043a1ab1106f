"""``n_jobs`` changes where the work is done, and nothing else."""

import os

import joblib
import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import torchpce as tp
from torchpce.core.errors import warn
from torchpce.core.parallel import map_jobs

INPUTS = tp.Inputs([tp.Gumbel(mean=2, std=0.3), tp.Uniform(0, 1)])
X = INPUTS.sample(30, random_state=0).numpy()
Y = np.c_[X[:, 0] ** 2 * X[:, 1], X[:, 0] + np.cos(X[:, 1])] + 0.05 * np.random.default_rng(0).standard_normal((30, 2))


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        tp.PCEGPR(INPUTS),
        tp.SparsePCE(INPUTS, solver="lars", q_norm=1, folds=2),
        tp.BayesianPCE(INPUTS, degree=2, q_norm=1, inference="svi", steps=10),
        tp.PCKriging(INPUTS, degree=2, q_norm=1, correlation="gaussian"),
        tp.GLaM(INPUTS, degree=1, q_norm=1, shape_degree=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_workers_give_the_same_fit(model):
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        there = clone(model).set_params(n_jobs=2).fit(X, Y)
        errors = there.cv_error(2)
    here = clone(model).fit(X, Y)
    np.testing.assert_allclose(there.predict(X, True), here.predict(X, True), rtol=1e-6)
    np.testing.assert_allclose(errors, here.cv_error(2), rtol=1e-6)


def test_jobs_run_elsewhere_and_their_warnings_come_back():
    def job(item):
        warn(f"about {item}", tp.FitWarning)
        return [*map_jobs(lambda _: os.getpid(), [0, 1], 2, "Inner"), os.getpid()]

    with joblib.parallel_config("loky", inner_max_num_threads=1), pytest.warns(tp.FitWarning) as caught:
        places = map_jobs(job, "ab", 2, "Outer")
    assert [str(each.message) for each in caught] == ["about a", "about b"]
    assert all(len(set(each)) == 1 and os.getpid() not in each for each in places)


def test_an_autograd_graph_stays_whole():
    y = torch.tensor(Y, requires_grad=True)
    tp.SparsePCE(INPUTS, solver="ols", degree=1, n_jobs=2).fit(X, y).moments().mean.value.sum().backward()
    assert y.grad.sum(dim=0).tolist() == pytest.approx([1, 1])


def test_cross_validation_slices_gradients():
    y, gradients = tp.differentiate(lambda x: x[:, 0] * x[:, 1] ** 2, X[:8])
    model = tp.SparsePCE(INPUTS, solver="ols", degree=3)
    assert cross_val_score(model, X[:8], y, cv=4, params={"gradients": gradients}) == pytest.approx(1)


def test_bad_n_jobs():
    with pytest.raises(ValueError, match="n_jobs must be"):
        tp.PCEGPR(INPUTS, n_jobs=0).fit(X, Y)
