"""Quantiles of a new run."""

import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from sklearn.exceptions import NotFittedError

import torchpce as tp
from torchpce.expansion.model import Model, Part
from torchpce.expansion.prediction import Prediction
from torchpce.fitting.fit import Fit

SQUARE = tp.Inputs({"load": tp.Uniform(1, 2), "gap": tp.Normal(0, 1)})
X = SQUARE.sample(100, random_state=0).numpy()
Y = X[:, 0] ** 2 + X[:, 1] + 0.2 * np.random.default_rng(0).standard_normal(100)
LEVELS = np.array([0.025, 0.5, 0.9])


@pytest.fixture(scope="module")
def sparse():
    return tp.SparsePCE(SQUARE, degree=2).fit(X, Y)


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")
@pytest.mark.parametrize("kind", [tp.PCEGPR, tp.SparsePCE])
def test_quantiles_are_normal_by_default(kind):
    model = kind(SQUARE).fit(X[:25], np.column_stack([np.full(25, 7.0), Y[:25], -1e3 * Y[:25]]))
    mean, std = model.predict(X[:4], return_std=True)
    expected = mean[:, None] + scipy.stats.norm.ppf(LEVELS)[:, None] * std[:, None]
    np.testing.assert_allclose(model.predict_quantiles(X[:4], LEVELS), expected, rtol=1e-10)


def test_a_band_holds_new_runs(sparse):
    fresh = SQUARE.sample(4000, random_state=1).numpy()
    y = fresh[:, 0] ** 2 + fresh[:, 1] + 0.2 * np.random.default_rng(1).standard_normal(4000)
    below = (y[:, None] < sparse.predict_quantiles(fresh, LEVELS)).mean(axis=0)
    assert below == pytest.approx(LEVELS, abs=0.05)


def test_kinds_shapes_and_gradients(sparse):
    expected = sparse.predict_quantiles(X[:6], LEVELS)
    frame = pandas.DataFrame({"gap": X[:6, 1], "load": X[:6, 0]})
    np.testing.assert_allclose(sparse.predict_quantiles(frame, list(LEVELS)), expected)
    np.testing.assert_allclose(sparse.predict_quantiles(X[:6], 0.9), expected[:, 2])
    points = torch.tensor(X[:6]).view(2, 3, 2).requires_grad_()
    assert sparse.predict_quantiles(points, LEVELS).shape == (2, 3, 3)
    assert torch.autograd.gradcheck(lambda x: sparse.predict_quantiles(x, LEVELS), points)


@pytest.mark.parametrize("levels", [0, [0.5, 1], [5, 95], [], [[0.5]], np.nan])
def test_bad_levels(sparse, levels):
    with pytest.raises(ValueError, match="levels must be"):
        sparse.predict_quantiles(X, levels)


def test_unfitted_and_complex_models_are_refused():
    with pytest.raises(NotFittedError):
        tp.SparsePCE(SQUARE).predict_quantiles(X, 0.5)
    with pytest.raises(ValueError, match="complex output has no quantiles"):
        tp.SparsePCE(SQUARE, degree=2).fit(X, Y * (1 + 2j)).predict_quantiles(X, 0.5)


@pytest.mark.parametrize("kind", [tp.GLaM, tp.StochasticPCE])
def test_a_stochastic_model_inverts_its_own_distribution(kind):
    skewed = X[:, 0] + np.random.default_rng(0).exponential(size=100)
    model = kind(SQUARE, degree=2, q_norm=1).fit(X, skewed)
    quantiles = model.predict_quantiles(X[:4], LEVELS)
    np.testing.assert_allclose(model.conditional(X[:4]).cdf(quantiles.T).T, np.tile(LEVELS, (4, 1)), atol=1e-6)


class ExponentialPrediction(Prediction):
    def quantiles(self, levels):
        return -(-levels).log1p()[:, None] * self.mean[:, None]


class Exponential(Model):
    """A new run is exponential, with the first input as its mean, and the model is certain of that."""

    def predict(self, x):
        return ExponentialPrediction(x[:, :1], 0 * x[:, :1], noise=x[:, :1] ** 2)

    def correlation(self, x):
        return torch.eye(len(x))


def test_a_fit_uses_a_models_own_noise_and_quantiles(sparse):
    part = Part(Exponential(), torch.tensor([0]), shift=torch.tensor([5.0]), scale=torch.tensor([3.0]))
    fit = Fit(sparse._runs, [part])
    x = torch.tensor(X[:4])
    exact = scipy.stats.expon(loc=5, scale=3 * X[:4, :1])
    np.testing.assert_allclose(fit.predict(x, noise=True)[1], exact.std())
    np.testing.assert_allclose(fit.predict_jointly(x)[1][..., 0], np.diag(exact.var()[:, 0]))
    np.testing.assert_allclose(fit.quantiles(x, torch.tensor(LEVELS))[..., 0], exact.ppf(LEVELS))
