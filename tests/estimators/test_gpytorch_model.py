"""``from_gpytorch``, against the model's own posterior and against quadrature on that posterior."""

import copy
import pickle
import warnings

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import nn

import torchpce as tp

INPUTS = tp.Inputs({"a": tp.Uniform(1, 3), "b": tp.Uniform(-10, 30)})
BOUNDS = torch.tensor([[1, -10], [3, 30]], dtype=torch.float64)
SQUARE = tp.Inputs([tp.Uniform(-1, 1)] * 2)
X = INPUTS.sample(20, random_state=0)
FRESH = INPUTS.sample(7, random_state=1)

NODES, WEIGHTS = (torch.from_numpy(values) for values in np.polynomial.legendre.leggauss(14))
WEIGHTS = WEIGHTS / 2
SQUARE_GRID = torch.cartesian_prod(NODES, NODES)
GRID = torch.lerp(BOUNDS[0], BOUNDS[1], (SQUARE_GRID + 1) / 2)


def to_square(x):
    return 2 * (x - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0]) - 1


def simulator(x):
    a, b = to_square(x).unbind(dim=-1)
    return 3 + (1.5 * a).sin() + a * b + b**2


def by_quadrature(values):
    """The mean, the variance and the two total indices of each function, from its ``(..., 196)`` values on the grid."""
    table = values.unflatten(-1, (14, 14))
    mean = table @ WEIGHTS @ WEIGHTS
    variance = table.square() @ WEIGHTS @ WEIGHTS - mean**2
    given_other = torch.stack([WEIGHTS @ table, table @ WEIGHTS], dim=-2)
    totals = 1 - (given_other.square() @ WEIGHTS - mean[..., None] ** 2) / variance[..., None]
    return mean, variance, totals


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel, mean=None, features=None, likelihood=None, x=X, y=None):
        super().__init__(x, simulator(X) if y is None else y, likelihood or GaussianLikelihood())
        self.kernel = kernel
        self.mean = mean or ConstantMean()
        self.features = features or nn.Identity()
        self.to(x)
        if likelihood is None:
            self.likelihood.noise = 0.01

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(self.features(x)))


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def botorch():
    """Importing it changes GPyTorch's settings, which would hide faults from other tests."""
    settings = [*vars(gpytorch.settings).values(), *vars(linear_operator.settings).values()]
    before = [(kind, dict(vars(kind))) for kind in settings if isinstance(kind, type)]
    with warnings.catch_warnings(action="ignore"):
        module = pytest.importorskip("botorch")
    for kind, members in before:
        for name in members.keys() & {"_default", "_global_value"}:
            setattr(kind, name, members[name])
        if "_default" in vars(kind).keys() - members.keys():
            del kind._default
    return module


def single_task(botorch, y, **options):
    normalize = botorch.models.transforms.Normalize(2, bounds=BOUNDS)
    return botorch.models.SingleTaskGP(X, y, input_transform=normalize, **options)


def assert_same_posterior(surrogate, gp, x=FRESH):
    with torch.no_grad():
        expected = copy.deepcopy(gp).double().eval()(x)
    torch.testing.assert_close(surrogate.predict(x), expected.mean, rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(surrogate.covariance(x, include_noise=False), expected.covariance_matrix)
    torch.testing.assert_close(surrogate.predict(x, True, include_noise=False)[1], expected.stddev)


def assert_same_as_botorch(surrogate, gp):
    for noise in (False, True):
        with torch.no_grad():
            expected = gp.posterior(FRESH, observation_noise=noise)
        mean, std = surrogate.predict(FRESH, True, include_noise=noise)
        torch.testing.assert_close(mean, expected.mean.squeeze(1))
        torch.testing.assert_close(std, expected.variance.sqrt().squeeze(1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("ours", [True, False], ids=["our kernel", "its default"])
def test_a_trained_single_task_gp_gets_the_indices_of_its_own_mean(botorch, ours):
    kernel = ScaleKernel(tp.PCEKernel([tp.Uniform(0, 1)] * 2)) if ours else None
    gp = single_task(botorch, 1e4 * simulator(X)[:, None], covar_module=kernel)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp))
    surrogate = tp.from_gpytorch(gp, INPUTS)
    assert surrogate.from_coefficients_ == ours
    assert_same_as_botorch(surrogate, gp)
    expected = by_quadrature(gp.posterior(GRID).mean.detach()[:, 0])[2]
    total = surrogate.sobol().total
    torch.testing.assert_close(total.value, expected, atol=0.005, rtol=0)
    assert ((total.low < expected) & (expected < total.high)).all()


def polynomial_mean():
    mean = tp.PCEMean(INPUTS, indices=[[1, 0], [0, 0], [0, 3]])
    mean.coefficients.data += torch.tensor([0.7, 3, 0.2])
    return mean


def neural_mean():
    return nn.Sequential(INPUTS.germ_map(), nn.Linear(2, 8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 1), nn.Flatten(0))


@pytest.mark.parametrize("is_series", [True, False], ids=["coefficients", "draws"])
def test_intervals_are_those_of_the_models_own_draws(is_series):
    if is_series:
        gp = Model(ScaleKernel(tp.AdaptivePCEKernel(INPUTS, 8)), polynomial_mean())
    else:
        gp = Model(ScaleKernel(RBFKernel()), neural_mean(), INPUTS.germ_map())
    gp.kernel.outputscale = 4.0
    surrogate = tp.from_gpytorch(gp, INPUTS)
    assert surrogate.from_coefficients_ == is_series
    assert_same_posterior(surrogate, gp)

    with torch.no_grad():
        posterior = gp.eval()(GRID)
        normal = np.random.default_rng(0).multivariate_normal
        draws = torch.from_numpy(
            normal(posterior.mean.numpy(), posterior.covariance_matrix.numpy(), 4000, method="eigh")
        )
    moments = surrogate.moments()
    estimates = (moments.mean, moments.variance, surrogate.sobol().total)
    for estimate, values, of_mean in zip(estimates, by_quadrature(draws), by_quadrature(posterior.mean), strict=True):
        value = values.mean(dim=0) if is_series else of_mean
        low, high = values.quantile(values.new_tensor([0.025, 0.975]), dim=0)
        for found, expected in ((estimate.low, low), (estimate.value, value), (estimate.high, high)):
            assert ((found - expected).abs() < 0.1 * (high - low)).all()


def test_everything_else_that_a_surrogate_does(tmp_path):
    gp = Model(ScaleKernel(tp.PCEKernel(INPUTS)), polynomial_mean())
    surrogate = tp.from_gpytorch(gp, INPUTS)
    assert "from coefficients" in surrogate.summary()
    assert "cv_error" not in surrogate.summary()
    assert surrogate.propose(2).shape == (2, 2)
    torch.testing.assert_close(surrogate.expansion_(FRESH), surrogate.predict(FRESH), atol=1e-3, rtol=0)
    torch.testing.assert_close(pickle.loads(pickle.dumps(surrogate)).predict(FRESH), surrogate.predict(FRESH))
    assert torch.autograd.gradcheck(lambda x: surrogate.predict(x, True), FRESH[:2].clone().requires_grad_())
    with pytest.raises(TypeError, match="convert it again"):
        surrogate.fit(X, simulator(X))
    with pytest.raises(TypeError, match="validation_error"):
        surrogate.cv_error()
    with pytest.raises(TypeError, match="pickle"):
        surrogate.save(tmp_path / "model.pt")


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # These models are not trained.
@pytest.mark.parametrize(
    ("kernel", "inputs", "is_series"),
    [
        (tp.LegendreKernel(2, amplitude=True), SQUARE, True),
        (tp.HermiteKernel(), tp.Inputs([tp.Normal(0, 1)] * 2), True),
        (tp.HermiteKernel(), SQUARE, False),
        (tp.PCEKernel(SQUARE) + MaternKernel(), SQUARE, False),
        (tp.LegendreKernel(active_dims=[1]), SQUARE, False),
    ],
)
def test_a_series_is_known_by_its_values(kernel, inputs, is_series):
    gp = Model(kernel, x=to_square(X))
    surrogate = tp.from_gpytorch(gp, inputs)
    assert surrogate.from_coefficients_ == is_series
    assert_same_posterior(surrogate, gp, to_square(FRESH))


@pytest.mark.parametrize("training", [True, False])
def test_a_single_precision_model_with_learned_features_is_left_as_it_was(training):
    y = simulator(X).float().requires_grad_() + 0
    features = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.BatchNorm1d(4))
    gp = Model(ScaleKernel(MaternKernel()), features=features, x=to_square(X).float(), y=y).train(training)
    if not training:
        gp(to_square(FRESH).float())
    cache = gp.prediction_strategy
    before = copy.deepcopy(gp.state_dict())
    random_state = torch.get_rng_state()
    with torch.inference_mode(), warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        surrogate = tp.from_gpytorch(gp, SQUARE)

    assert all(module.training == training for module in gp.modules())
    assert all(parameter.requires_grad and parameter.grad is None for parameter in gp.parameters())
    assert gp.prediction_strategy is cache
    assert gp.train_targets is y
    assert torch.get_rng_state().equal(random_state)
    torch.testing.assert_close(gp.state_dict(), before, rtol=0, atol=0)
    gp.train_targets = y.detach()
    assert_same_posterior(surrogate, gp, to_square(FRESH))


def test_noise_for_each_run_and_repeated_runs():
    x = torch.cat([X, X[:3]])
    noise = torch.linspace(1e-3, 0.1, 23).double()
    likelihood = FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    likelihood.second_noise = 0.02
    gp = Model(tp.PCEKernel(INPUTS), likelihood=likelihood, x=x, y=simulator(x))
    surrogate = tp.from_gpytorch(gp, INPUTS)
    assert_same_posterior(surrogate, gp)
    added = surrogate.covariance(FRESH) - surrogate.covariance(FRESH, include_noise=False)
    np.testing.assert_allclose(added.diagonal(), float(noise.mean()) + 0.02, rtol=1e-6)


@pytest.mark.parametrize("kind", ["batch", "batch with known noise", "list"])
def test_several_outputs_of_botorch(botorch, kind):
    y = torch.stack([simulator(X), 1e-3 * X[:, 0] ** 2], dim=1)
    if kind == "list":
        gp = botorch.models.ModelListGP(*(single_task(botorch, column[:, None]) for column in y.T))
    elif kind == "batch":
        kernel = tp.PCEKernel([tp.Uniform(0, 1)] * 2, batch_shape=(2,))
        kernel.rho = torch.tensor([[[0.3, 0.4]], [[0.2, 0.01]]])
        gp = single_task(botorch, y, covar_module=kernel)
    else:
        gp = single_task(botorch, y, train_Yvar=1e-3 * y.var(dim=0) * X[:, :1])
    surrogate = tp.from_gpytorch(gp, INPUTS)
    assert surrogate.from_coefficients_ == (kind == "batch")
    assert_same_as_botorch(surrogate, gp)
    if kind == "batch":
        expected = by_quadrature(gp.posterior(GRID).mean.detach().T)[0]
        torch.testing.assert_close(surrogate.expansion_.mean(), expected)


@pytest.mark.parametrize(
    ("model", "outputs"),
    [
        (tp.PCEGPR(INPUTS), 1),
        (tp.PCEGPR(INPUTS, integrate=False), 3),
        (tp.PCKriging(INPUTS, indices=[[0, 0], [1, 0]]), 1),
    ],
    ids=["bands", "several", "trend"],
)
def test_our_own_gp_comes_back_with_the_same_predictions(model, outputs):
    y = 1e-9 * torch.stack([simulator(X), X.norm(dim=1), torch.ones_like(X[:, 0])], dim=1)
    model.fit(X, y[:, :outputs].squeeze(1))
    surrogate = tp.from_gpytorch(model.gp_, INPUTS)
    assert surrogate.from_coefficients_ == isinstance(model, tp.PCEGPR)
    mean, std = surrogate.predict(FRESH, return_std=True)
    expected_mean, expected_std = model.predict(FRESH, return_std=True)
    torch.testing.assert_close(mean, expected_mean, rtol=1e-5, atol=0)  # Without noise, the matrix is near singular.
    torch.testing.assert_close(std, expected_std, rtol=1e-3, atol=1e-15)  # Rounding, at 1e-6 of the unit.


class Doubled(Model):
    def __call__(self, x):
        return super().__call__(x) * 2


def test_what_is_no_exact_regression_on_these_inputs_is_refused():
    two_outputs = simulator(X)[:, None].repeat(1, 2)
    multitask = gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    labels = gpytorch.likelihoods.DirichletClassificationLikelihood((X[:, 0] > 2).long())
    cases = {
        "must be an ExactGP": nn.Linear(2, 1),
        "multitask": Model(RBFKernel(), likelihood=multitask, y=two_outputs),
        "must be a regression": Model(RBFKernel(), likelihood=labels, y=labels.transformed_targets),
        "trained on 1 inputs, but inputs has 2": Model(RBFKernel(), x=X[:, :1]),
        "NaN": Model(RBFKernel(), y=simulator(X) * torch.nan),
        "outside": Model(RBFKernel(), x=to_square(X)),
        "further batch": Model(RBFKernel(batch_shape=torch.Size([3]))),
        "different points": [Model(RBFKernel()), Model(RBFKernel(), x=X.flip(0))],
        "parameter or a buffer": Model(RBFKernel(), features=lambda x: x @ torch.eye(2)),
        "does not predict by conditioning": Doubled(RBFKernel()),
    }
    for message, gp in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            tp.from_gpytorch(gp, INPUTS)


@pytest.mark.filterwarnings("ignore:Data")  # BoTorch would like the runs scaled.
def test_botorch_models_that_are_no_such_process_are_refused(botorch):
    y = simulator(X)[:, None]
    with pytest.raises(ValueError, match="more than a shift and a scale"):
        tp.from_gpytorch(single_task(botorch, y, outcome_transform=botorch.models.transforms.Log()), INPUTS)
    with pytest.raises(ValueError, match="further batch"):
        tp.from_gpytorch(botorch.models.SingleTaskGP(X.expand(3, -1, -1), y.expand(3, -1, -1)), INPUTS)
    with pytest.raises(TypeError, match="multitask"):
        tp.from_gpytorch(botorch.models.MultiTaskGP(torch.cat([X, X[:, :1] > 2], dim=1), y, task_feature=2), INPUTS)
