"""What every kind of ``Model`` promises, on small fits that between them hold all kinds."""

import functools
import pickle

import gpytorch
import numpy as np
import pytest
import torch

import torchpce as tp
from tests.models.variational import trained_variational
from torchpce.core.graph import Graph
from torchpce.expansion.model import READERS, Model, Reader
from torchpce.storage.export.as_numpy import as_function

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The fits are kept tiny.

INPUTS = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.Normal(0, 1)})
POINTS = INPUTS.sample(6, random_state=7)
COUNT = 1024
FIXED = {"degree": 2, "q_norm": 1}


def simulator(X):
    return (X[:, 0] * X[:, 1] / 2).exp() + (X[:, 0] - 0.4).abs()


def runs(n=16, outputs=1, noise=0.0):
    X = INPUTS.sample(n, random_state=0)
    y = simulator(X) + noise * torch.from_numpy(np.random.default_rng(0).standard_normal(n))
    return X, y if outputs == 1 else torch.stack([y + k * (k * X[:, 0]).sin() for k in range(outputs)], dim=1)


def two_levels():
    X, y = runs(22)
    is_costly = torch.arange(22) < 5
    return tp.MultiFidelityPCE(INPUTS).fit(X, torch.where(is_costly, 2 * y + X[:, 0] / 9, y), fidelity=is_costly.long())


FITS = {
    "blend": lambda: tp.AutoPCE(INPUTS).fit(*runs()),
    "floor": lambda: tp.AutoPCE(INPUTS).fit(runs(20)[0], runs(20)[1].clamp_min(1.2)),
    "two levels": two_levels,
    "shared": lambda: tp.PCEGPR(INPUTS, multi_output="shared").fit(*runs(outputs=3)),
    "components": lambda: tp.PCEGPR(INPUTS, multi_output="pca", components=1).fit(*runs(outputs=3)),
    "truncated": lambda: tp.PCEGPR(INPUTS, max_exact_runs=15, max_terms=10, multi_output="shared").fit(*runs(40, 2)),
    "own kernel": lambda: tp.PCEGPR(INPUTS, covar_module=gpytorch.kernels.MaternKernel()).fit(*runs()),
    "kriging": lambda: tp.PCKriging(INPUTS, correlation="matern52", **FIXED).fit(*runs()),
    "transformed kriging": lambda: tp.PCKriging(INPUTS, transform="log", degree=1, q_norm=1, validate=False).fit(
        *runs()
    ),
    "sparse": lambda: tp.SparsePCE(INPUTS, **FIXED).fit(*runs()),
    "transformed sparse": lambda: tp.SparsePCE(INPUTS, transform="log", **FIXED).fit(*runs()),
    "bayesian": lambda: tp.BayesianPCE(INPUTS, **FIXED).fit(*runs()),
    "constant": lambda: tp.SparsePCE(INPUTS).fit(runs()[0], torch.ones(16, 2)),
    "exact gpytorch": lambda: tp.from_gpytorch(tp.PCEGPR(INPUTS, integrate=False).fit(*runs()).gp_, INPUTS),
    "variational": lambda: tp.from_gpytorch(trained_variational(*runs(30)), INPUTS),
    "function": lambda: tp.from_function(simulator, INPUTS),
    "stochastic": lambda: tp.StochasticPCE(INPUTS, degree=1, q_norm=1, folds=2).fit(*runs(40, noise=0.2)),
    "lambda": lambda: tp.GLaM(INPUTS, degree=1, q_norm=1, shape_degree=0).fit(*runs(40, noise=0.2)),
}
RANDOM = ("stochastic", "lambda")
HOLD_CODE = ("own kernel", "exact gpytorch", "variational", "function")
DETERMINISTIC = [name for name in FITS if name not in RANDOM]


@functools.cache
def fitted(name):
    return FITS[name]()


def model_of(name):
    return fitted(name)._fitted.parts[0].model


def with_inner_models(model):
    held = [*vars(model).values(), *(member.model for member in getattr(model, "members", []))]
    return [model, *(each for inner in held if isinstance(inner, Model) for each in with_inner_models(inner))]


def all_kinds(base=Model):
    ours = [kind for kind in base.__subclasses__() if kind.__module__.startswith("torchpce")]
    return {*ours, *(each for kind in ours for each in all_kinds(kind))}


def test_the_fits_hold_every_kind():
    models = [each for name in FITS for each in with_inner_models(model_of(name))]
    models.append(model_of("lambda").quantile(0.9))
    assert {kind.__name__ for kind in all_kinds() if not any(isinstance(model, kind) for model in models)} == set()


@pytest.mark.parametrize("name", FITS)
def test_the_ways_to_predict_agree(name):
    model = model_of(name)
    prediction = model.predict(POINTS)
    mean, covariance, noise = model.predict_jointly(POINTS)
    assert prediction.mean.shape == prediction.variance.shape == (len(POINTS), model.width)
    torch.testing.assert_close(model.mean(POINTS), prediction.mean)
    torch.testing.assert_close(mean, prediction.mean)
    torch.testing.assert_close(covariance.diagonal().T, prediction.variance)
    torch.testing.assert_close(prediction.variance + noise, prediction.run_variance)
    assert torch.linalg.eigvalsh(covariance.movedim(2, 0)).min() >= -1e-9
    quantiles = prediction.quantiles(torch.tensor([0.01, 0.5, 0.99], dtype=torch.float64))
    assert (quantiles.diff(dim=1) >= 0).all()


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_paths_have_the_mean_and_the_covariance_of_the_predictions(name):
    """Each difference is measured in its own sampling error, which the paths' scatter gives."""
    model = fitted(name)
    mean, std = model.predict(POINTS, return_std=True, include_noise=False)
    deviations = (model.sample_functions(COUNT)(POINTS) - mean).reshape(COUNT, len(POINTS), -1)
    products = deviations[:, :, None] * deviations[:, None]
    covariance = model.covariance(POINTS, include_noise=False).reshape(products.shape[1:])
    rounding = 1e-12
    assert (deviations.mean(dim=0).abs() <= 4 * std.reshape(len(POINTS), -1) / COUNT**0.5 + rounding).all()
    assert ((products.mean(dim=0) - covariance).abs() <= 4.5 * products.std(dim=0) / COUNT**0.5 + rounding).all()


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_a_path_is_one_function(name):
    functions = fitted(name).sample_functions(5, random_state=1)
    together = functions(POINTS)
    among_many = functions(torch.cat([INPUTS.sample(2100, random_state=1), POINTS]))[:, -len(POINTS) :]
    alone = torch.cat([functions(point[None]) for point in POINTS], dim=1)
    again = pickle.loads(pickle.dumps(fitted(name).sample_functions(5, random_state=1)))(POINTS)
    for values in (among_many, alone, again):
        torch.testing.assert_close(values, together, atol=1e-8, rtol=0)
    assert torch.autograd.gradcheck(functions, POINTS[:2].clone().requires_grad_(), eps=1e-5)


@pytest.mark.parametrize("name", [name for name in FITS if name not in HOLD_CODE and name != "constant"])
def test_a_record_gives_the_same_model(name):
    model = model_of(name)
    lower = getattr(fitted(name), "lower_", None)
    reader = Reader(READERS, fitted(name).inputs_, POINTS.device, lambda: lower._fitted.parts[0].model)
    for found, expected in zip(
        reader.model(model.record()).predict_jointly(POINTS), model.predict_jointly(POINTS), strict=True
    ):
        torch.testing.assert_close(found, expected, atol=1e-10, rtol=1e-8)


@pytest.mark.parametrize("name", [name for name in DETERMINISTIC if name not in HOLD_CODE])
def test_the_formula_for_export_is_the_mean(name):
    model = model_of(name)
    x = INPUTS.sample(200, random_state=2)
    exported = as_function(model.mean_formula(Graph(len(INPUTS)).input))
    np.testing.assert_allclose(exported(x.numpy()), model.mean(x).detach(), atol=1e-7)


@pytest.mark.parametrize("name", ["shared", "components", "truncated"])
def test_some_outputs_are_those_of_the_whole(name):
    model = model_of(name)
    whole = model.predict(POINTS)
    some = model.of_outputs(torch.tensor([1])).predict(POINTS)
    torch.testing.assert_close(some.mean, whole.mean[:, 1:2])
    torch.testing.assert_close(some.run_variance, whole.run_variance[:, 1:2])


def test_paths_of_a_quantile_scatter_about_it():
    model = model_of("lambda").quantile(0.9)
    expected = fitted("lambda").predict_quantiles(POINTS, 0.9)
    values = model.paths(COUNT, None)(POINTS)[..., 0]
    torch.testing.assert_close(model.mean(POINTS)[:, 0], expected)
    assert ((values.mean(dim=0) - expected).abs() < 4 * values.std(dim=0) / COUNT**0.5).all()
