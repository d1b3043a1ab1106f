"""``AutoPCE`` as its users meet it. A blend takes seconds to fit, so the tests share a few small ones."""

import copy
import pickle

import numpy as np
import pandas
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict

import torchpce as tp
from torchpce.fitting import default
from torchpce.fitting.folds import at_fixed_hyperparameters

SQUARE = tp.Inputs([tp.Uniform(-1, 1)] * 2)
INPUTS = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.LogNormal(mu=0, sigma=0.2), "fixed": 0.1, "d": tp.Discrete([1, 2])})
POINTS = INPUTS.sample(3, random_state=3)


def simulator(X):
    a, b, _, d = X.T
    return np.exp(a * b) + np.abs(a - 0.4) * d


def design(n, inputs=SQUARE):
    return inputs.sample(n, random_state=0).numpy()


@pytest.fixture(scope="module")
def model():
    """Enough runs for noise that varies. It is fitted and first used in inference mode, which must leave no trace."""
    X = design(40, INPUTS)
    with torch.inference_mode():
        model = tp.AutoPCE(INPUTS).fit(X, simulator(X) + 0.02 * np.random.default_rng(0).standard_normal(40))
        model.covariance(POINTS)
        model.summary()
    return model


def test_members_are_weighed_by_their_errors(model):
    table = model.comparison_.to_frame()
    assert table["weight"].sum() == pytest.approx(1)
    assert table["weight"].idxmax() == table.index[table["result"] == "best"].item()
    assert table.loc[table["weight"].idxmax(), "error"] < 1.5 * table["error"].min()
    assert (table["weight"] > 0).tolist() == table["result"].isin(["best", "blended"]).tolist()
    assert f"Blend of {(table['weight'] > 0).sum()} models" in model.summary()
    assert all(name in model.summary() for name in table.index)
    np.testing.assert_array_equal(model.predict(POINTS, True), model.best_.predict(POINTS, True))


def test_intervals_hold_the_truth(model):
    X = INPUTS.sample(2**16, "sobol", random_state=1).numpy()
    y = simulator(X)
    scores = (y - y.mean()) / y.std()
    without_d = (simulator(X * [1, 1, 1, 0] + [0, 0, 0, 1.5]) - y).var() / y.var()  # The output is linear in d.
    moments = model.moments(0.99)
    for estimate, truth, tolerance in (
        (moments.mean, y.mean(), 0.02),
        (moments.std, y.std(), 0.05),
        (moments.skewness, np.mean(scores**3), 0.2),
        (model.sobol(0.99).total[3], without_d, 0.2),
        (model.exceedance(3.5, 0.99), np.mean(y > 3.5), 0.2),
        (model.quantile(0.99, 0.99), np.quantile(y, 0.99), 0.05),
    ):
        assert estimate.low < truth < estimate.high
        assert estimate.value == pytest.approx(truth, rel=tolerance)
    assert model.shapley().value.sum() == pytest.approx(1)
    assert model.distribution().cdf(2.0) == pytest.approx(np.mean(y < 2), abs=0.03)


def test_a_fixed_input_has_no_effect(model):
    x = POINTS.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(sum(model.predict(x, return_std=True)).sum(), x)
    assert slopes[:, 2].abs().max() < 1e-12
    assert model.sobol().total.high[2] == pytest.approx(0, abs=1e-12)


def test_predictions_are_differentiable(model):
    def predictions(continuous):
        x = torch.cat([continuous, POINTS[:, 2:]], dim=1)
        return *model.predict(x, return_std=True), model.predict_quantiles(x, 0.9), model.covariance(x)

    assert torch.autograd.gradcheck(predictions, POINTS[:, :2].clone().requires_grad_(), atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("noise", [True, False])
def test_the_covariance_has_the_variances(model, count, noise):
    _, std = model.predict(POINTS[:count], return_std=True, include_noise=noise)
    torch.testing.assert_close(model.covariance(POINTS[:count], include_noise=noise).diagonal(), std**2)


def test_the_module_is_the_predictor(model):
    x = POINTS.clone().requires_grad_()
    expected = model.predict(x)
    (slopes,) = torch.autograd.grad(expected.sum(), x)
    torch.testing.assert_close(model.module_(POINTS), expected)
    torch.testing.assert_close(torch.func.vmap(torch.func.jacrev(model.module_))(POINTS), slopes)
    torch.testing.assert_close(copy.deepcopy(model.module_).float()(POINTS.float()), expected.float())


def test_the_expansion_says_how_close_it_is(model):
    X = INPUTS.sample(4096, "sobol", random_state=2).numpy()
    predicted = model.predict(X)
    error = np.mean((model.expansion_(X) - predicted) ** 2) / predicted.var()
    assert error < 1e-3
    assert model.expansion_error_ == pytest.approx(error, rel=0.5)


def test_proposals_are_new_and_possible(model):
    points = model.propose(2, pending=POINTS)
    assert set(points[:, 2]) == {0.1}
    assert set(points[:, 3]) <= {1, 2}
    assert len(np.unique(np.vstack([points, POINTS, model.runs_[0]]), axis=0)) == 45


@pytest.mark.filterwarnings("ignore:NUTS may have missed")
def test_calibration_finds_the_input(model):
    measurement = simulator(np.array([[0.7, 1, 0.1, 2]]))
    posterior = model.calibrate(measurement, 0.05, known={"b": 1, "d": 2}, draws=10, chains=1)
    assert np.median(posterior.draws) == pytest.approx(0.7, abs=0.05)


def test_stored_and_moved(model, device, tmp_path):
    pickle.loads(pickle.dumps(model)).save(tmp_path / "model")
    with torch.inference_mode():
        loaded = tp.load(tmp_path / "model", device)
    assert repr(loaded.comparison_) == repr(model.comparison_)
    x = POINTS.to(device, copy=True).requires_grad_(device.type != "lazy")
    for found, expected in (
        (loaded.predict_quantiles(x, 0.9), model.predict_quantiles(POINTS, 0.9)),
        (loaded.covariance(x), model.covariance(POINTS)),
        (copy.deepcopy(model.module_).to(device)(x), model.predict(POINTS)),
    ):
        assert found.device == device
        torch.testing.assert_close(found.cpu(), expected, atol=1e-5, rtol=0)


def test_cross_validation_is_near_that_of_fresh_fits():
    X = design(24)
    y = np.exp(X[:, 0] + X[:, 1] / 2) + 0.1 * np.random.default_rng(0).standard_normal(24)
    model = tp.AutoPCE(SQUARE).fit(X, y)
    assert "Cross-validation error" not in model.summary()
    _, predicted = model.held_out()
    assert model.cv_error_ == pytest.approx(np.mean((y - predicted) ** 2) / y.var())
    assert "Cross-validation error" in model.summary()
    folds = [[rows.numpy() for rows in fold] for fold in model._runs.folds(5, np.random.default_rng(model._seed))]
    fresh = cross_val_predict(model, X, y, cv=folds)
    assert np.mean((predicted - fresh) ** 2) < 0.25 * np.mean((y - fresh) ** 2)
    assert model.cv_error_ == pytest.approx(np.mean((y - fresh) ** 2) / y.var(), rel=0.4)


def test_complex_and_constant_outputs_with_gradients():
    X = design(6)
    y = np.exp(1j * X[:, 0]) + X[:, 1]
    gradients = np.stack([1j * np.exp(1j * X[:, 0]), np.ones(6)], axis=1)
    outputs = pandas.DataFrame({"flat": 0 * y + 2, "wave": y})
    model = tp.AutoPCE(SQUARE).fit(X, outputs, gradients=np.stack([0 * gradients, gradients], axis=2))
    moments = model.moments()
    np.testing.assert_allclose(moments.mean.value, [2, np.sin(1)], atol=0.01)
    np.testing.assert_allclose(moments.variance.value, [0, 4 / 3 - np.sin(1) ** 2], atol=0.01)


def test_gradient_of_a_statistic():
    inputs = tp.Inputs([tp.Normal()])
    a = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    Z = inputs.sample(12, random_state=0)
    tp.AutoPCE(inputs).fit(Z, a * Z[:, 0] + Z[:, 0] ** 2).moments().std.value.backward()
    assert a.grad.item() == pytest.approx(1.5 / (1.5**2 + 2) ** 0.5, rel=1e-4)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-200), (1e9, 1e-2)])
def test_extreme_units(shift, scale):
    X = design(12)
    model = tp.AutoPCE(SQUARE).fit(X, shift + scale * np.exp(X.sum(axis=1) / 2))
    mean, std = model.predict([[0.2, 0.4]], return_std=True)
    assert (mean - shift) / scale == pytest.approx(np.exp(0.3), rel=1e-3)
    assert 0 < std / scale < 0.01


def test_pure_noise_is_called_so():
    with pytest.warns(tp.FitWarning):
        model = tp.AutoPCE(SQUARE).fit(design(30), np.random.default_rng(1).standard_normal(30))
        assert "do not rely" in model.summary()
    assert model.loo_error_ == pytest.approx(1, abs=0.15)


def test_scatter_between_repeats_points_to_the_stochastic_method():
    X = np.repeat(design(12), 3, axis=0)
    model = tp.AutoPCE(SQUARE).fit(X, X[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(36))
    assert "StochasticPCE" in model.summary()


def test_only_two_distinct_points():
    model = tp.AutoPCE([1.0, tp.Discrete([0, 1])]).fit([[1, 0], [1, 1]] * 2, [0, 1, 0.1, 1.1])
    assert model.moments().mean.value == pytest.approx(0.55, abs=0.01)


def test_nothing_but_a_constant():
    model = tp.AutoPCE(SQUARE).fit(design(20), np.ones(20))
    assert model.cv_error_ == 0
    assert set(model.comparison_.to_frame()["result"]) == {"not tried"}


def test_many_runs_get_the_better_method(monkeypatch):
    monkeypatch.setattr(default, "_MOST_BLENDED_ROWS", 44)
    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 12)
    X = design(45, inputs)
    y = X[:, 0] * X[:, 5] + X[:, 3] * X[:, 9] + X[:, 2] * X[:, 11] + X[:, 7]
    model = tp.AutoPCE(inputs).fit(X, y)
    table = model.comparison_.to_frame()
    assert table["error"].idxmin() == table["weight"].idxmax() == type(model.best_).__name__
    assert model.cv_error_ == pytest.approx(type(model.best_)(inputs).fit(X, y).cv_error(), abs=1e-15)
    assert table["result"].tolist() == ["dropped", "best"]
    np.testing.assert_array_equal(model.predict(X), model.best_.predict(X))
    assert "dropped" in model.summary()


@pytest.mark.parametrize("exact_runs", [1000, 200])
def test_folds_of_a_large_study_match_refits_at_its_hyperparameters(exact_runs):
    X = design(410)
    y = np.sin(3 * X[:, 0]) * X[:, 1] + 0.05 * np.random.default_rng(0).standard_normal(410)
    model = tp.PCEGPR(SQUARE, max_exact_runs=exact_runs, max_terms=40, integrate=False).fit(X, y)
    folds = model._runs.folds(5, np.random.default_rng(0))
    predicted = at_fixed_hyperparameters(model._fitted, folds)[:, 0].numpy()
    kept, held = (rows.numpy() for rows in folds[0])
    np.testing.assert_allclose(predicted[held], clone(model).fit(X[kept], y[kept]).predict(X[held]), atol=0.015)
    assert np.mean((predicted - y) ** 2) > np.mean((model.predict(X) - y) ** 2)


def test_a_large_study_skips_a_sparse_search_that_cannot_win(monkeypatch):
    monkeypatch.setattr(default, "_MOST_BLENDED_ROWS", 400)
    X = design(410)
    y = np.sin(3 * X[:, 0]) * X[:, 1] + 0.05 * np.random.default_rng(0).standard_normal(410)
    model = tp.AutoPCE(SQUARE).fit(X, y)
    assert model.comparison_.to_frame()["result"].tolist() == ["best", "not promising"]
    assert model.cv_error_ == pytest.approx(0.05**2 / y.var(), rel=0.2)


def test_many_outputs_get_one_process():
    X = design(20)
    model = tp.AutoPCE(SQUARE).fit(X, np.sin(X[:, :1] * np.linspace(0, 2, 17) + X[:, 1:]))
    assert isinstance(model.best_, tp.PCEGPR)
    assert model.comparison_.to_frame()["folds"].tolist() == [5, 0]


def test_on_a_device(device):
    X = torch.tensor([[0.0], [1.0], [2.0], [3.0]], dtype=torch.float64)
    models = (tp.AutoPCE([tp.Discrete(range(4))], device=place).fit(X, 2 * X[:, 0] + 1) for place in (device, "cpu"))
    there, here = (model.predict(X.to(device), return_std=True)[0] for model in models)
    assert there.device == device
    torch.testing.assert_close(there.cpu(), here.cpu(), atol=1e-5, rtol=0)
