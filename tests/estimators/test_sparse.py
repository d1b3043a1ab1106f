import warnings

import numpy as np
import pytest
import torch
from pyro import poutine
from sklearn.linear_model import Lasso

import torchpce as tp

CUBE = tp.Inputs([tp.Uniform(-1, 1)] * 8)


def cubic(x):
    return 1 + 2 * x[:, 0] - x[:, 1] * x[:, 2] + 0.5 * x[:, 3] * x[:, 4] * x[:, 7]


def runs(function, inputs, n, noise=0.0):
    X = inputs.sample(n, random_state=0).numpy()
    return X, function(X) + noise * np.random.default_rng(0).standard_normal(n)


def error(model, function):
    X = model.inputs_.sample(2000, "mc", random_state=1).numpy()
    return np.mean((model.predict(X) - function(X)) ** 2) / np.var(function(X))


@pytest.mark.parametrize("solver", ["auto", "lars", "lasso", "omp", "sp", "bcs", "spgl1"])
@pytest.mark.parametrize("basis", [{}, {"degree": 3, "q_norm": 1}])
def test_every_solver_recovers_a_cubic(solver, basis):
    assert error(tp.SparsePCE(CUBE, solver=solver, **basis).fit(*runs(cubic, CUBE, 80)), cubic) < 1e-12


@pytest.mark.parametrize("options", [{}, {"inference": "svi"}, {"prior": "horseshoe"}], ids=str)
def test_bayesian_recovers_a_cubic(options):
    model = tp.BayesianPCE(CUBE, **options).fit(*runs(cubic, CUBE, 80))
    assert error(model, cubic) < 1e-8
    assert model.moments().variance.high == pytest.approx(4 / 3 + 1 / 9 + 1 / 108, rel=1e-4)


def test_ishigami_with_the_defaults():
    problem = tp.problems.ishigami()
    assert error(tp.SparsePCE(problem.inputs).fit(*runs(problem, problem.inputs, 200)), problem) < 1e-9


def test_growth_reaches_terms_beyond_any_truncation():
    def function(x):
        return x[:, 0] * (1 + x[:, 1] * (1 + x[:, 2] * (1 + x[:, 3]))) + x[:, 1:4].sum(axis=1)

    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 60)
    assert error(tp.SparsePCE(inputs).fit(*runs(function, inputs, 120)), function) < 1e-12


def test_least_squares_matches_numpy():
    (X, y), weights = runs(cubic, CUBE, 80, noise=0.1), np.linspace(1, 3, 80)
    model = tp.SparsePCE(CUBE, solver="ols", degree=2).fit(X, y, weights)
    design, roots = tp.Basis(CUBE, 2)(X) * weights[:, None] ** 0.5, weights**0.5
    expected = np.linalg.lstsq(design, y * roots, rcond=None)[0]
    np.testing.assert_allclose(model.expansion_.coefficients.detach(), expected, atol=1e-10)
    fits = [np.linalg.lstsq(np.delete(design, i, 0), np.delete(y * roots, i), rcond=None)[0] for i in range(80)]
    scatter = weights @ (y - np.average(y, weights=weights)) ** 2
    assert model.loo_error_ == pytest.approx(np.sum((y * roots - np.sum(design * fits, axis=1)) ** 2) / scatter)


def test_least_squares_needs_enough_runs():
    with pytest.raises(ValueError, match="165 terms needs at least 165 runs.*got 80"):
        tp.SparsePCE(CUBE, solver="ols", degree=3).fit(*runs(cubic, CUBE, 80))


@pytest.mark.parametrize("degree", [0, 1, 12])
def test_narrow_distribution_at_any_degree(degree):
    inputs = tp.Inputs([tp.Normal(40, 0.05)])
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        model = tp.SparsePCE(inputs, solver="ols", degree=degree).fit(*runs(lambda x: x[:, 0], inputs, 100))
    assert model.moments().mean.value == pytest.approx(40, abs=1e-3)
    assert model.moments().std.value == pytest.approx(0.05 * (degree > 0), rel=1e-5)


def test_options_bound_the_terms():
    model = tp.SparsePCE(CUBE, degree=[1, 2, 3], max_interaction=2, bootstrap=False).fit(*runs(cubic, CUBE, 80))
    assert (model.basis_.indices > 0).sum(dim=1).max() == 2
    assert model.basis_.indices.sum(dim=1).max() <= 3
    assert model.sobol().total.low is None


def test_a_users_own_solver():
    def shrink(design, y):
        return Lasso(alpha=1e-4, fit_intercept=False).fit(design, y).coef_

    model = tp.SparsePCE(CUBE, solver=shrink, degree=[2, 3]).fit(*runs(cubic, CUBE, 80))
    assert (model.solver_, error(model, cubic) < 1e-6) == ("shrink", True)
    with pytest.raises(ValueError, match="one finite coefficient for each"):
        model.set_params(solver=lambda design, y: y[:2]).fit(*runs(cubic, CUBE, 80))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (tp.SparsePCE, {"solver": "lar"}, "Did you mean 'lars'"),
        (tp.SparsePCE, {"degree": []}, "lists no candidates"),
        (tp.SparsePCE, {"degree": 2.5}, "whole number"),
        (tp.SparsePCE, {"q_norm": 0}, "q_norm"),
        (tp.SparsePCE, {"degree": 60, "q_norm": 1}, "Lower the degree"),
        (tp.BayesianPCE, {"prior": "horseshoe", "inference": "fast"}, "svi"),
        (tp.BayesianPCE, {"inference": "mcmc"}, "inference must be"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(CUBE, **options).fit(*runs(cubic, CUBE, 20))


@pytest.mark.parametrize("options", [{}, {"prior": "horseshoe"}, {"inference": "nuts", "steps": 50}], ids=str)
def test_bayesian_intervals_on_noisy_runs(options):
    X, y = runs(cubic, CUBE, 120, noise=0.05)
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        model = tp.BayesianPCE(CUBE, degree=3, q_norm=1, **options).fit(X, y)
    mean, total = model.moments(0.99).mean, model.sobol(0.99).total[0]
    assert mean.low < 1 < mean.high
    assert 0.5 < mean.std / (0.05 / 120**0.5) < 2
    assert total.low < (4 / 3) / (4 / 3 + 1 / 9 + 1 / 108) < total.high < total.low + 0.04
    assert np.median(model.predict(X, return_std=True)[1]) == pytest.approx(0.05, rel=0.3)
    assert "coefficients" in poutine.trace(model.model_).get_trace(*model.model_args_).nodes
    if "steps" in options:
        assert 0.9 < model.diagnostics_["r_hat"] < 1.5


def test_unscreened_inference_finds_the_noise():
    X, y = map(torch.tensor, runs(lambda x: x[:, 0] + x[:, 1], CUBE, 100, noise=0.1))
    model = tp.BayesianPCE(CUBE, degree=2, q_norm=1, prior="horseshoe", screen=False).fit(X, y)
    assert len(model.expansion_.basis) == 45
    assert float(model.predict(X, return_std=True)[1].median()) == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("solver", ["lars", "omp"])
def test_terms_that_are_small_at_the_runs_are_not_favoured(solver):
    """High Hermite degrees are tiny on few runs. The bare solver, which knows no basis, scales them up."""
    problem, logs = tp.problems.undamped_oscillator(), []
    basis, fresh = tp.Basis(problem.inputs, 6), problem.inputs.sample(2000, random_state=99)
    for seed in range(5):
        X = problem.inputs.sample(100, random_state=seed)
        model = tp.SparsePCE(problem.inputs, solver=solver, degree=6, q_norm=1).fit(X, problem(X))
        bare = basis(fresh) @ getattr(tp.solvers, solver)(basis(X), problem(X)).coefficients
        logs.append(((model.predict(fresh) - problem(fresh)).norm() / (bare - problem(fresh)).norm()).log())
    assert np.exp(2 * np.mean(logs)) < 0.5
