"""``transform=`` on each estimator that takes it."""

import math
import pickle
import warnings
from functools import cache

import gpytorch
import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from sklearn.base import clone

import torchpce as tp

NORMALS = tp.Inputs([tp.Normal(), tp.Normal()])
SQUARE = tp.Inputs([tp.Uniform(0, 1), tp.Uniform(0, 1)])
SLOPES = np.array([0.4, 0.2])
X = SQUARE.sample(24, random_state=0).numpy()
NEW = SQUARE.sample(20, random_state=1).numpy()
QUICK = {
    "PCEGPR": {"integrate": False},
    "PCKriging": {"integrate": False, "degree": 3, "q_norm": 1, "correlation": "matern52"},
    "SparsePCE": {"solver": "lars", "degree": 3, "q_norm": 1},
}
every_kind = pytest.mark.parametrize("kind", QUICK)


def quick(kind, transform, inputs=SQUARE, **options):
    return getattr(tp, kind)(inputs, transform=transform, **(QUICK[kind] | options))


def skewed(x):
    return np.exp(3 * x[:, 0] + x[:, 1] ** 2)


@cache
def noisy_fit(kind):
    """A fit whose hyperparameters and transform are uncertain."""
    options = {"PCEGPR": {"integrate": True}, "PCKriging": {"integrate": True, "nugget": "auto"}}.get(kind, {})
    noise = 0.03 * np.random.default_rng(0).standard_normal(len(X))
    return quick(kind, "auto", **options).fit(X, skewed(X) * np.exp(noise) - 5)


@pytest.mark.parametrize("kind", ["PCEGPR", "SparsePCE"])
def test_statistics_of_a_lognormal_output(kind):
    x = NORMALS.sample(20, random_state=0).numpy()
    model = quick(kind, "log", NORMALS).fit(x, 3 * np.exp(x @ SLOPES))
    truth = scipy.stats.lognorm(s=np.linalg.norm(SLOPES), scale=3)
    moments = model.moments()
    first = np.expm1(SLOPES**2) / math.expm1(SLOPES @ SLOPES)
    assert moments.mean.value == pytest.approx(truth.mean(), rel=1e-4)
    assert moments.variance.value == pytest.approx(truth.var(), rel=1e-3)
    assert model.quantile(0.99).value == pytest.approx(truth.ppf(0.99), rel=1e-2)
    np.testing.assert_allclose(model.sobol().first.value, first, atol=1e-3)
    np.testing.assert_allclose(model.sobol().total.value, 1 - first[::-1], atol=1e-3)
    assert "with the transform log" in str(model.summary())


@pytest.mark.parametrize("kind", ["PCKriging", "SparsePCE"])
def test_log_is_the_plain_fit_of_the_logarithm(kind):
    y = skewed(X) + np.sin(4 * X[:, 1])
    weights = 1 + X[:, 0]
    mean, std = quick(kind, None).fit(X, np.log(y), weights).predict(NEW, return_std=True)
    truth = scipy.stats.lognorm(s=std, scale=np.exp(mean))
    model = quick(kind, "log").fit(X, y, weights)
    np.testing.assert_allclose(model.predict(NEW, return_std=True), [truth.mean(), truth.std()], rtol=1e-4)
    np.testing.assert_allclose(model.predict_quantiles(NEW, 0.9), truth.ppf(0.9), rtol=1e-4)


@every_kind
@pytest.mark.parametrize("transform", ["log", "auto"])
def test_negative_output_over_thirty_decades(kind, transform):
    def output(x):
        return -(10 ** (30 * x[:, 0] + x[:, 1] ** 2))

    model = quick(kind, transform).fit(X, output(X))
    np.testing.assert_allclose(model.predict(NEW), output(NEW), rtol=1e-4)
    np.testing.assert_allclose(model.predict_quantiles(NEW, 0.9), output(NEW), rtol=1e-3)


@every_kind
def test_auto_finds_the_power_and_the_shift(kind):
    def output(x):
        return 100 / (0.3 + x[:, 0] + x[:, 1] ** 2) ** 2 - 500

    model = quick(kind, "auto").fit(X, output(X))
    assert model.transform_.name == "shifted power"
    assert model.transform_.parameters == pytest.approx({"power": -0.5, "origin": -500}, abs=0.01)
    assert model.validation_error(NEW, output(NEW)) < 1e-8


@every_kind
def test_auto_carries_the_uncertainty_of_the_transform(kind):
    model = noisy_fit(kind)
    (member,) = [each.model for each in model._fitted.parts[0].model.members if each.model.described_transform(0, 1)]
    assert (member.parameters.std(dim=0) > 1e-3).all()
    low, high = model.predict_quantiles(NEW, [0.005, 0.995]).T
    assert ((low < skewed(NEW) - 5) & (skewed(NEW) - 5 < high)).all()
    assert np.median((high - low) / skewed(NEW)) < 0.5


@every_kind
def test_auto_leaves_a_polynomial_alone(kind):
    y = X[:, 0] * X[:, 1] - 0.2
    model = quick(kind, "auto").fit(X, y)
    assert model.transform_.name == "none"
    np.testing.assert_array_equal(model.predict(NEW), quick(kind, None).fit(X, y).predict(NEW))


@every_kind
@pytest.mark.parametrize("y", [1.0 * (X[:, 0] > 0.7), X[:4, 0] ** 3], ids=["two values", "four runs"])
def test_auto_fits_whatever_no_transform_fits(kind, y):
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        model = quick(kind, "auto").fit(X[: len(y)], y)
    assert np.isfinite([*model.predict(X[:4], return_std=True), model.predict_quantiles(X[:4], 0.9)]).all()


@every_kind
def test_stored_and_cloned_fits_agree(kind, tmp_path):
    model = noisy_fit(kind)
    model.save(tmp_path / "model.pt")
    for other in (tp.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.predict(NEW, True), model.predict(NEW, True), rtol=1e-9)
        assert other.transform_ == model.transform_
        assert other.transform == clone(model).transform == "auto"


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("PCEGPR", {"prior": "geometric", "objective": "loo", "noise": 0, "standardize": False}),
        ("PCEGPR", {"isotropic": True, "noise": 0}),
        ("PCEGPR", {"max_exact_runs": 20, "max_terms": 15}),
        ("PCKriging", {"degree": None, "q_norm": None, "indices": [[0, 0], [1, 0], [0, 1], [0, 2]], "length_scale": 3}),
        ("SparsePCE", {"solver": "ols"}),
    ],
)
def test_other_options_are_kept_and_stored(kind, options, tmp_path):
    model = quick(kind, "auto", **options).fit(X, skewed(X) - 5)
    assert model.transform_.name != "none"
    plain = quick(kind, None, **options).fit(X, skewed(X) - 5)
    assert model.validation_error(NEW, skewed(NEW) - 5) < plain.validation_error(NEW, skewed(NEW) - 5) / 10
    model.save(tmp_path / "model.pt")
    np.testing.assert_allclose(tp.load(tmp_path / "model.pt").predict(NEW, True), model.predict(NEW, True), rtol=1e-6)


def test_own_kernel(tmp_path):
    model = quick("PCEGPR", "log", covar_module=gpytorch.kernels.RBFKernel()).fit(X, skewed(X))
    np.testing.assert_allclose(model.predict(NEW), skewed(NEW), rtol=1e-2)
    with pytest.raises(TypeError, match="pickle"):
        model.save(tmp_path / "model.pt")


def test_no_bootstrap_gives_no_intervals():
    models = [quick("SparsePCE", name, [tp.Uniform(0, 1)], bootstrap=False) for name in ("log", None)]
    transformed, plain = (model.fit(X[:, 0], np.exp(np.sin(3 * X[:, 0]))).moments().mean for model in models)
    np.testing.assert_equal(transformed.std, plain.std)


@pytest.mark.parametrize("kind", ["PCEGPR", "SparsePCE"])
@pytest.mark.parametrize(("transform", "shift"), [("log", 0), ("auto", -5)])
def test_gradients_follow_the_chain_rule(kind, transform, shift):
    x = X[:8]
    gradients = skewed(x)[:, None] * np.stack([np.full(8, 3.0), 2 * x[:, 1]], axis=1)
    gradients[0, 1] = np.nan
    model = quick(kind, transform).fit(x, skewed(x) + shift, gradients=gradients)
    np.testing.assert_allclose(model.predict(NEW) - shift, skewed(NEW), rtol=1e-3)


@every_kind
def test_autograd_in_points_and_outputs(kind):
    points = torch.tensor(NEW[:2], requires_grad=True)
    # An interpolating kernel leaves rounding errors near 1e-7, which the default step would magnify.
    assert torch.autograd.gradcheck(lambda x: noisy_fit(kind).predict(x, return_std=True), points, eps=1e-3, atol=1e-4)
    # Raising every run to a power does the same to the prediction.
    power = torch.ones((), dtype=torch.float64, requires_grad=True)
    model = quick(kind, "log").fit(torch.tensor(X), torch.tensor(skewed(X)) ** power)
    model.predict(points).sum().backward()
    assert float(power.grad) == pytest.approx(skewed(NEW[:2]) @ np.log(skewed(NEW[:2])), rel=1e-4)


@every_kind
def test_device(kind, device):
    model = quick(kind, "log", device=device).fit(X[:12], skewed(X[:12]))
    mean, std = model.predict(torch.tensor(NEW).to(device), return_std=True)
    assert mean.device == std.device == device
    np.testing.assert_allclose(mean.cpu(), skewed(NEW), rtol=1e-2)


def test_several_outputs_and_their_attributes():
    y = np.stack([skewed(X), np.zeros(len(X)), -1 / skewed(X)], axis=1)
    process, kriging, sparse = (quick(kind, "log").fit(X, y) for kind in QUICK)
    assert [each and each.name for each in process.transform_] == ["log", None, "log"]
    assert np.isfinite(process.rho_).all(axis=0).tolist() == [True, False, True]
    assert np.isfinite(kriging.length_scale_).all(axis=0).tolist() == [True, False, True]
    assert kriging.correlation_ == ["matern52", None, "matern52"]
    assert sparse.solver_ == ["lars", None, "lars"]
    assert len(sparse.basis_[0]) == 10
    for model, name in ((process, "gp_"), (kriging, "gp_"), (kriging, "trend_"), (kriging, "process_variance_")):
        with pytest.raises(AttributeError, match=f"transform has no {name}"):
            getattr(model, name)
    with pytest.raises(ValueError, match="Use expansion_"):
        process.coefficients(2)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"transform": "log"}, pandas.DataFrame({"drag": skewed(X) - 5}), 'drag goes from -.*"auto"'),
        ({"transform": "log"}, np.maximum(X[:, 0] - 0.5, 0), "goes from 0 to"),
        ({"transform": "log"}, skewed(X) * 1j, "real outputs"),
        ({"transform": "Log"}, skewed(X), "must be one of 'log', 'auto'"),
        ({"transform": "auto", "noise": 0.1}, skewed(X), "known noise variance"),
        ({"transform": "auto", "multi_output": "pca"}, X, 'needs multi_output="separate"'),
    ],
)
def test_refusals(options, y, message):
    with pytest.raises(ValueError, match=message):
        tp.PCEGPR(SQUARE, **options).fit(X, y)


def test_the_default_is_no_transformer_to_scikit_learn():
    model = tp.PCEGPR()
    assert not hasattr(model, "transform")
    assert model.get_params()["transform"] is None
    assert repr(model.set_params(transform="log")) == "PCEGPR(transform='log')"
