"""PCE-GPR with many outputs, complex outputs and many runs."""

import numpy as np
import pytest
import scipy.integrate
import torch

import torchpce as tp
from torchpce.polynomials import tensor_rule

INPUTS = tp.Inputs({"decay": tp.Uniform(0.1, 0.4), "rate": tp.Normal(1, 0.1)})
TIMES = np.linspace(0.5, 6, 12)


def spiral(X):
    return np.exp((1j * X[:, 1:] - X[:, :1]) * TIMES)


def series(X):
    return np.c_[spiral(X).real * np.logspace(-6, 6, 12), np.full(len(X), 3.0)]


def runs(function, n=30):
    X = INPUTS.sample(n, random_state=n).numpy()
    return X, function(X)


def exact(function):
    """The mean, the variance, and the total partial variances, by quadrature."""
    nodes, weights = (each.numpy() for each in tensor_rule(INPUTS.families, 30))
    y, grid = function(INPUTS.from_germ(nodes)).reshape(30, 30, -1), weights.reshape(30, 30, 1)

    def spread(axis):
        centre = (grid * y).sum(axis=axis, keepdims=True) / grid.sum(axis=axis, keepdims=True)
        return (grid * np.abs(y - centre) ** 2).sum(axis=(0, 1))

    return (grid * y).sum(axis=(0, 1)), spread((0, 1)), np.stack([spread(0), spread(1)])


@pytest.mark.parametrize("options", [{}, {"multi_output": "pca", "components": 2}, {"max_exact_runs": 25}], ids=str)
def test_strategies(options):
    model = tp.PCEGPR(INPUTS, **options).fit(*runs(series, 60 if "max_exact_runs" in options else 30))
    (mean, variance, total), (fresh, y) = exact(series), runs(series, 500)
    predicted, std = model.predict(fresh, return_std=True)
    assert model.validation_error(fresh, y)[:12].max() < 1e-3
    assert np.mean(np.abs(predicted - y) <= 2 * std) > 0.8
    np.testing.assert_allclose(
        model.expansion_(fresh)[:, :12] / y.std(axis=0)[:12], predicted[:, :12] / y.std(axis=0)[:12], atol=0.01
    )
    found = model.sobol(0.99, normalize=False).total
    np.testing.assert_allclose(found.value[:, :12], total[:, :12], rtol=0.02)
    assert np.mean(((found.low <= total) & (total <= found.high))[:, :12]) > 0.85
    np.testing.assert_allclose(model.coefficients(2).mean[0], mean, rtol=0.01)
    pooled = model.sobol(aggregate=True).total
    np.testing.assert_allclose(pooled.value, total.sum(axis=1) / variance.sum(), atol=2e-3)
    assert (pooled.low < pooled.high).all()


def test_separate_models_equal_single_fits():
    X, y = runs(series, 15)
    model = tp.PCEGPR(INPUTS, multi_output="separate").fit(X, y[:, :2])
    np.testing.assert_allclose(model.rho_[:, 1], tp.PCEGPR(INPUTS).fit(X, y[:, 1]).rho_)


def test_errors_of_opposite_outputs_do_not_cancel():
    X, y = runs(lambda x: spiral(x).real[:, -1], 12)
    both = tp.PCEGPR(INPUTS, multi_output="shared", integrate=False).fit(X, np.c_[y, -y])
    pooled, each = (both.sobol(normalize=False, aggregate=flag).total.std for flag in (True, False))
    np.testing.assert_allclose(pooled, each.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("kind", ["PCEGPR", "SparsePCE", "BayesianPCE", "PCKriging"])
def test_one_complex_output(kind):
    def function(X):
        return spiral(X)[:, 3]

    (X, y), (mean, variance, total) = runs(function), exact(function)
    model = getattr(tp, kind)(INPUTS).fit(X, y)
    assert (model.moments().mean.value, model.moments().variance.value) == pytest.approx(
        (mean[0], variance[0]), rel=1e-3
    )
    np.testing.assert_allclose(model.sobol().total.value, total[:, 0] / variance, atol=1e-3)
    np.testing.assert_allclose(model.expansion_(X), y, atol=1e-3)
    assert model.score(*runs(function, 100)) > 0.9999
    assert model.loo_error_ < 1e-3
    assert "j" in str(model.moments().mean)
    assert "1 output" in model.summary()


def test_complex_outputs_add_the_variances_of_their_parts():
    X, y = map(torch.tensor, runs(lambda x: spiral(x)[:, -2:], 14))
    model, parts = (tp.PCEGPR(INPUTS, integrate=False).fit(X, each) for each in (y, torch.view_as_real(y).flatten(1)))
    (mean, std), (means, stds) = model.predict(X / 1.01 + 0.003, True), parts.predict(X / 1.01 + 0.003, True)
    torch.testing.assert_close(mean, torch.view_as_complex(means.view(14, 2, 2)))
    torch.testing.assert_close(std, stds.view(14, 2, 2).norm(dim=-1))
    whole, split = model.coefficients(8).moments(), parts.coefficients(8).moments()
    for name in ("mean", "variance"):
        torch.testing.assert_close(getattr(whole, name).std, getattr(split, name).std.view(2, 2).norm(dim=-1))
    torch.testing.assert_close(model.expansion_.variance(), tp.statistics.moments(model.expansion_).variance.value)
    assert model.rho_.shape == (2, 2, 2)
    with pytest.raises(ValueError, match="needs a real output"):
        model.density(output=0)


def test_many_noisy_runs():
    def function(X):
        return spiral(X).real[:, -1]

    X, y = runs(function, 20_000)
    noisy = y + 0.05 * np.random.default_rng(0).standard_normal(len(y))
    model = tp.PCEGPR(INPUTS, max_exact_runs=150, max_terms=200).fit(X, noisy)
    assert np.std(model.predict(X) - y) < 0.003
    assert model.noise_ == pytest.approx(0.05**2, rel=0.1)
    mean = model.moments(0.999).mean
    assert mean.low < exact(function)[0] < mean.high
    assert mean.std == pytest.approx(0.05 / 20_000**0.5, rel=0.1)
    assert not hasattr(model, "gp_")
    assert "truncated to 200 terms" in model.summary()


def test_density_band_holds_a_normal_density():
    inputs = tp.Inputs([tp.Normal(), tp.Normal(1, 2)])
    X = inputs.sample(40, random_state=0).numpy()
    widths = []
    for noise in (0, 0.5):
        density = (
            tp.PCEGPR(inputs).fit(X, X.sum(axis=1) + noise * np.random.default_rng(0).standard_normal(40)).density()
        )
        truth, pdf = np.exp(-((density.y - 1) ** 2) / 10) / (10 * np.pi) ** 0.5, density.pdf
        assert np.mean((pdf.low <= truth) & (truth <= pdf.high)) > 0.9
        assert scipy.integrate.trapezoid(pdf.value, density.y) == pytest.approx(1, abs=2e-3)
        widths.append(np.mean(pdf.high - pdf.low))
    assert 1.5 * widths[0] < widths[1] < 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"multi_output": "PCA"}, "Did you mean 'pca'"),
        ({"components": 2}, "pca"),
        ({"multi_output": "shared", "noise": 1}, "separate"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.PCEGPR(INPUTS, **options).fit(*runs(series))
