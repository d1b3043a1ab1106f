import pickle
import warnings

import numpy as np
import pandas
import pytest
import scipy.signal
import scipy.stats
import torch
from sklearn.base import clone

import torchpce as tp
from torchpce.polynomials import tensor_rule

STOCK = tp.problems.brownian_motion()
KINDS = {"StochasticPCE": {"degree": 3, "q_norm": 1, "latent": "normal"}, "GLaM": {}}


def runs(problem, n):
    X = problem.inputs.sample(n, random_state=0).numpy()
    return X, problem(X, random_state=1)


@pytest.fixture(params=KINDS, scope="module")
def blank(request):
    return getattr(tp, request.param)(STOCK.inputs, **KINDS[request.param])


@pytest.fixture(scope="module")
def model(blank):
    X, y = runs(STOCK, 1600)
    return clone(blank).fit(X, y + 4 * X[:, 0])


def test_moments_and_distribution_match_sampling(model):
    y = model.sample(STOCK.inputs.sample(200_000, random_state=1).numpy(), random_state=0)
    moments, law = model.moments(), model.distribution()
    assert (moments.mean.value, moments.variance.value) == pytest.approx((y.mean(), y.var()), rel=0.01)
    assert 0.5 < moments.mean.std / (0.28 / 40) < 1.5
    assert scipy.stats.kstest(y, law.cdf).statistic < 0.006


def test_indices_match_quadrature(model):
    nodes, weights = tensor_rule(STOCK.inputs.families, 20)
    mean, std = model.predict(STOCK.inputs.from_germ(nodes).numpy(), return_std=True)
    w = weights.numpy().reshape(20, 20).sum(axis=0)

    def parts(values):
        grid = values.reshape(20, 20) - weights.numpy() @ values
        return np.array([w @ (grid @ w) ** 2, w @ (w @ grid) ** 2]), w @ grid**2 @ w

    for of, values in (("mean", mean), ("variance", std**2)):
        (first, whole), found = parts(values), model.sobol(of=of)
        np.testing.assert_allclose(
            [found.first.value, found.total.value], [first / whole, 1 - first[::-1] / whole], atol=1e-3
        )
    first, whole = parts(mean)
    np.testing.assert_allclose(model.sobol().first.value, first / (whole + weights.numpy() @ std**2), atol=1e-3)
    assert model.sobol(of="variance").total["volatility"].low > 0.8
    assert model.sobol().first.names == ("drift", "volatility")


def test_calibration_tells_right_from_wrong(model):
    X = STOCK.inputs.sample(1000, random_state=2).numpy()
    y = STOCK(X, random_state=2) + 4 * X[:, 0]
    check = model.calibration(X, y)
    assert check.coverage[0.9] == pytest.approx(0.9, abs=0.03)
    assert "agree" in str(check)
    assert "miss" in str(model.calibration(X, 1.15 * y))


def test_survives_pickling_and_is_differentiable(model):
    points = STOCK.inputs.sample(3, random_state=3).requires_grad_()
    assert pickle.loads(pickle.dumps(model)).summary() == model.summary()
    assert torch.autograd.gradcheck(lambda x: model.conditional(x).icdf(0.9), points, eps=1e-7, atol=1e-4)
    assert all(parameter.requires_grad for parameter in model.module_.parameters())


@pytest.mark.parametrize(("kind", "limit"), [(tp.StochasticPCE, 0.007), (tp.GLaM, 0.02)])
def test_adaptive_fit_of_brownian_motion(kind, limit):
    """One design can be unlucky. Of five, three must be accurate, and four intervals must hold the exact mean."""
    points = STOCK.inputs.sample(40, random_state=5)
    accurate = 0
    held = 0
    for seed in range(5):
        X = STOCK.inputs.sample(1600, random_state=seed).numpy()
        model = kind(STOCK.inputs).fit(X, STOCK(X, random_state=seed))
        if accurate < 3:
            accurate += tp.wasserstein_error(model.conditional(points), STOCK.conditional(points)) < limit
        mean = model.moments().mean
        held += mean.low < (np.exp(0.1) - 1) / 0.1 < mean.high
        if accurate >= 3 and held >= 4:
            break  # The other designs can't change the outcome.
    assert accurate >= 3
    assert held >= 4


def test_both_modes_are_found():
    problem = tp.problems.bimodal()
    model, y = tp.StochasticPCE(problem.inputs).fit(*runs(problem, 800)), np.linspace(-5, 6, 221)
    for x in (0.1, 0.9):
        peaks = scipy.signal.find_peaks(model.conditional([[x]]).pdf(y), prominence=0.02)[0]
        np.testing.assert_allclose(y[peaks], [-1.2, 2.0], atol=0.4)


def test_replications_stay_together_and_outputs_apart(blank):
    X = np.repeat(STOCK.inputs.sample(40, random_state=0).numpy(), 10, axis=0)
    y = STOCK(X, random_state=0)
    model = clone(blank).fit(X, pandas.DataFrame({"price": y, "cents": 1e8 + 100 * y}))
    for kept, held in model._runs.folds(5, np.random.default_rng(0)):
        assert set(X[kept, 0]).isdisjoint(X[held, 0])
    price, cents = (model.conditional(X[:1], output=name).icdf(0.9).item() for name in ("price", "cents"))
    assert (cents - 1e8) / 100 == pytest.approx(price, rel=0.03)
    assert model.sobol(of="variance").total.value.shape == (2, 2)
    with pytest.raises(ValueError, match="output="):
        model.conditional(X)


def test_other_kinds_of_input(blank):
    inputs = tp.Inputs([tp.Normal(), tp.Normal(), 3.0, tp.Discrete([0, 1])], {("x1", "x2"): 0.4})
    X = inputs.sample(2000, random_state=0).numpy()
    y = X[:, 0] + X[:, 1] + (1 + X[:, 3]) * np.random.default_rng(0).standard_normal(2000)
    model = clone(blank).set_params(inputs=inputs).fit(X, y)
    assert model.moments().variance.value == pytest.approx(2.8 + 2.5, rel=0.08)
    np.testing.assert_allclose(model.sobol(of="mean").first.value, [0.7, 0.7, 0, 0], atol=0.05)
    assert model.sobol(of="variance").first.value[3] > 0.9


def test_data_that_needs_another_estimator(blank):
    X, y = runs(STOCK, 200)
    for values, cause in ((X[:, 0] * X[:, 1], "no scatter.*PCEGPR"), (0 * y, "constant.*PCEGPR")):
        with pytest.raises(ValueError, match=cause):
            clone(blank).fit(X, values)
    with pytest.warns(tp.FitWarning, match="almost no scatter.*PCEGPR"):
        clone(blank).fit(X, np.abs(X[:, 1] - 0.2) ** 1.5 + X[:, 0])
    with pytest.raises(ValueError, match="at least 20 runs.*got 12. PCEGPR"):
        clone(blank).fit(X[:12], y[:12])


def test_given_sigma():
    model = tp.StochasticPCE(STOCK.inputs, degree=[1, 2], sigma=0.1, latent="uniform").fit(*runs(STOCK, 200))
    assert (model.sigma_, model.latent_) == (pytest.approx(0.1), "uniform")


def test_the_search_takes_its_likelihood_from_the_module(monkeypatch):
    """A module whose likelihood sees doubled residuals must give a model of twice the scatter."""
    X, y = runs(STOCK, 400)
    model = tp.StochasticPCE(STOCK.inputs, degree=1, latent="normal", sigma=0.1, folds=2)
    _, std = model.fit(X, y).predict(X[:1], return_std=True)
    built_in = tp.StochasticExpansion.batch_likelihood
    monkeypatch.setattr(tp.StochasticExpansion, "batch_likelihood", lambda self, x, y, w: built_in(self, x, 2 * y, w))
    assert model.fit(X, y).predict(X[:1], return_std=True)[1] == pytest.approx(2 * std, rel=0.05)


def test_on_a_device(blank, device):
    X, y = map(torch.tensor, runs(STOCK, 24))
    small = (
        {"sigma": 0.25, "folds": 2, "latent": "normal"} if isinstance(blank, tp.StochasticPCE) else {"shape_degree": 0}
    )
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        here, there = (
            type(blank)(STOCK.inputs, degree=1, q_norm=1, device=d, **small).fit(X, y) for d in ("cpu", device)
        )
    found = there.conditional(X.to(device)).icdf(0.7)
    assert found.device == device
    torch.testing.assert_close(found.cpu(), here.conditional(X).icdf(0.7), atol=0.02, rtol=0)


def test_outbreak_matches_an_event_by_event_simulation():
    rng, sizes = np.random.default_rng(0), []
    for _ in range(400):
        s, i = 1500, 30
        while i:
            infection = rng.exponential(2000 / (0.7 * s * i)) < rng.exponential(1 / (0.55 * i))
            s, i = s - infection, i + 2 * infection - 1
        sizes.append(1500 - s)
    assert (
        scipy.stats.ks_2samp(sizes, tp.problems.sir().replications([[1500, 30, 0.7, 0.55]], 4000, 0)[0]).pvalue > 0.01
    )


@pytest.mark.parametrize("problem", [STOCK, tp.problems.bimodal()], ids=lambda problem: problem.name)
def test_simulators_follow_their_distributions(problem):
    X, y = map(torch.tensor, runs(problem, 5000))
    assert scipy.stats.kstest(problem.conditional(X).cdf(y), "uniform").pvalue > 0.01


def test_a_search_on_some_of_many_runs_ends_in_a_fit_of_all():
    model = tp.StochasticPCE(STOCK.inputs, degree=2, q_norm=1, latent="normal").fit(*runs(STOCK, 20_000))
    mean = model.moments(0.999).mean
    assert mean.low < (np.exp(0.1) - 1) / 0.1 < mean.high
    assert mean.std == pytest.approx(0.28 / 20_000**0.5, rel=0.2)
