import gpytorch
import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce.polynomials import tensor_indices

PAPER = {"prior": "geometric", "objective": "loo", "noise": 0, "standardize": False}
PLANE = tp.Inputs([tp.Uniform(1, 9), tp.Normal(5, 1)])


def damped_wave(x1, x2):
    return np.exp(-10 / x1) * (2 * np.cos(x2) + np.sin(x2))


def plane_runs(n):
    X = PLANE.sample(n, random_state=0).numpy()
    return X, damped_wave(*X.T)


@pytest.mark.parametrize(
    ("n", "rho", "mean", "variance", "half_width"),
    [(7, 0.40, 0.0714, 0.0592, 0.0299), (10, 0.30, 0.0702, 0.0573, 0.00115)],
)
def test_table_1(n, rho, mean, variance, half_width):
    x = np.linspace(1, 9, n)
    model = tp.PCEGPR([tp.Uniform(1, 9)], **PAPER).fit(x, damped_wave(x, x))
    moments = model.moments()
    assert (moments.mean.value, moments.variance.value) == pytest.approx((mean, variance), abs=2e-4)
    assert model.rho_[0] == pytest.approx(rho, abs=0.01)
    assert 2 * np.sqrt(model.coefficients(0).covariance[0, 0]) == pytest.approx(half_width, rel=0.05)


@pytest.mark.parametrize(("n", "bounds"), [(7, (0.0499, 0.0747)), (10, (0.0567, 0.0579))])
def test_table_1_bounds(n, bounds):
    x = np.linspace(1, 9, n)
    variance = tp.PCEGPR([tp.Uniform(1, 9)], **PAPER).fit(x, damped_wave(x, x)).coefficients(10).moments().variance
    assert (variance.low, variance.high) == pytest.approx(bounds, abs=1e-4 if n == 10 else 5e-4)


@pytest.mark.parametrize("options", [PAPER, PAPER | {"isotropic": True}, {}])
def test_table_2(options):
    model = tp.PCEGPR(PLANE, **options).fit(*plane_runs(100))
    found = [model.moments().mean.value, model.moments().variance.value, *model.sobol(normalize=False).total.value]
    assert found == pytest.approx([-0.0337302, 0.0680220, 0.0251463, 0.0673720], abs=2e-4)


@pytest.mark.parametrize("options", [{}, PAPER, {"noise": 1e-4, "isotropic": True}, {"objective": "loo"}])
def test_gpytorch_model_predicts_the_same(options):
    X, y = plane_runs(20)
    model = tp.PCEGPR(PLANE, **options).fit(X, 1e3 * y + 5, sample_weight=np.linspace(1, 3, 20))
    points = PLANE.sample(9, random_state=1)
    mean, std = model.predict(points, return_std=True)
    assert isinstance(model.gp_, gpytorch.models.ExactGP)
    with torch.no_grad():
        torch.testing.assert_close(model.gp_(points).mean, mean)
        torch.testing.assert_close(model.gp_.likelihood(model.gp_(points)).stddev, std, rtol=1e-5, atol=0)


def test_gpytorch_model_stays_exact_above_800_runs():
    inputs = tp.Inputs([tp.Uniform(0, 1)] * 2)
    X = inputs.sample(820, random_state=0)
    y = (6 * X[:, 0]).sin() * X[:, 1] + 1e-3 * torch.tensor(np.random.default_rng(0).standard_normal(820))
    model = tp.PCEGPR(inputs, isotropic=True).fit(X, y)
    torch.testing.assert_close(model.gp_(X[:5] * 0.9).mean, model.predict(X[:5] * 0.9))


def test_coefficients_are_projections_of_the_process():
    model = tp.PCEGPR(PLANE, integrate=False).fit(*plane_runs(15))
    nodes, weights = tp.polynomials.tensor_rule(PLANE.families, 30)
    points, indices = PLANE.from_germ(nodes), tensor_indices([3, 2])
    projection = tp.Basis(PLANE, indices)(points).T * weights
    mean, covariance = model.coefficients(indices)
    with torch.no_grad():
        process = model.gp_(points)
        np.testing.assert_allclose(mean, projection @ process.mean, atol=1e-9)
        np.testing.assert_allclose(covariance, projection @ process.covariance_matrix @ projection.T, atol=1e-9)


def test_draws_match_the_closed_form_at_fixed_hyperparameters():
    model = tp.PCEGPR(PLANE, integrate=False).fit(*plane_runs(15))
    mean, covariance = model.coefficients(tensor_indices([24, 24]))
    moments, mu, sigma = model.moments(), mean[1:], covariance[1:, 1:]
    assert moments.mean.std == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.08)
    assert moments.variance.value == pytest.approx(mu @ mu + np.trace(sigma), rel=1e-4)
    assert moments.variance.std == pytest.approx(np.sqrt(2 * np.sum(sigma**2) + 4 * mu @ sigma @ mu), rel=0.1)
    assert tp.PCEGPR(PLANE).fit(*plane_runs(15)).moments().variance.std > moments.variance.std


@pytest.mark.parametrize("noise", ["auto", 0.01])
def test_noise_is_filtered_out(noise):
    X, y = plane_runs(200)
    model = tp.PCEGPR(PLANE, noise=noise).fit(X, y + 0.1 * np.random.default_rng(0).standard_normal(200))
    assert model.noise_ == pytest.approx(0.01, rel=0.25)
    assert np.mean((model.predict(X) - y) ** 2) < 0.002
    assert "variance was taken for noise" in model.summary()


def test_no_noise_interpolates():
    X, y = plane_runs(20)
    mean, std = tp.PCEGPR(PLANE, noise=0).fit(X, y).predict(X, return_std=True)
    np.testing.assert_allclose(mean, y, atol=1e-7)
    assert std.max() < 1e-4


def test_no_noise_averages_repeats_that_differ():
    X, y = plane_runs(20)
    with pytest.warns(tp.NumericalWarning, match="same point"):
        model = tp.PCEGPR(PLANE, noise=0).fit(np.vstack([X, X]), np.concatenate([y - 0.01, y + 0.01]))
    np.testing.assert_allclose(model.predict(X), y, atol=1e-7)


def test_truss_intervals_are_narrow_and_hold_the_truth():
    truss = tp.problems.truss()
    X = truss.inputs.sample(60, random_state=0).numpy()
    model = tp.PCEGPR(truss.inputs).fit(X, truss(X))
    total = model.sobol().total
    assert np.mean((total.low <= truss.exact.total) & (truss.exact.total <= total.high)) >= 0.9
    assert (total.high - total.low).max() < 0.015
    fresh = truss.inputs.sample(2000, random_state=1).numpy()
    assert np.mean((model.expansion_(fresh) - model.predict(fresh)) ** 2) < 1e-6 * truss.exact.variance


def test_likelihood_chooses_the_germ_of_a_skewed_law():
    inputs = tp.Inputs([tp.Gamma(shape=2, scale=1), tp.Uniform(0, 1)])
    X = inputs.sample(30, random_state=0).numpy()
    families = [type(tp.PCEGPR(inputs).fit(X, f(X[:, 0]) + X[:, 1]).inputs_.families[0]) for f in (np.square, np.log)]
    assert families == [tp.polynomials.Laguerre, tp.polynomials.Hermite]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"prior": "adaptve"}, "Did you mean 'adaptive'"), ({"noise": -1}, "at least 0"), ({"objective": "cv"}, "'loo'")],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.PCEGPR(PLANE, **options).fit(*plane_runs(10))


def test_fast_oscillation_is_not_taken_for_noise():
    x = tp.Inputs([tp.Uniform(0, 1)]).sample(80, random_state=0).numpy()[:, 0]
    model = tp.PCEGPR([tp.Uniform(0, 1)]).fit(x, np.sin(60 * x))
    points = np.linspace(0.1, 0.9, 200)
    np.testing.assert_allclose(model.predict(points), np.sin(60 * points), atol=1e-3)


def test_kink_in_a_normal_input_does_not_inflate_the_spread():
    z = tp.Inputs([tp.Normal()]).sample(100, random_state=0).numpy()[:, 0]
    assert tp.PCEGPR([tp.Normal()]).fit(z, np.abs(z)).moments().std.value == pytest.approx(
        np.sqrt(1 - 2 / np.pi), rel=0.05
    )


def test_finds_the_optimum_at_which_an_input_is_even():
    """The wing's weight depends on its sweep through a cosine. Descent alone often stops at a slight parity."""
    wing = tp.problems.wing_weight()
    for seed in range(4):
        X = wing.inputs.sample(80, random_state=seed)
        parities = tp.PCEGPR(wing.inputs).fit(X, wing(X)).hyperparameters_["parity"]
        assert parities[3] > 4
        assert (parities.abs() > 1).sum() == 1


def test_total_variance_is_the_likeliest_factor_on_mehlers_kernel():
    x = np.linspace(-2, 2, 6)
    y = np.exp(x / 2)
    model = tp.PCEGPR([tp.Normal()], prior="geometric", noise=0, standardize=False).fit(x, y)
    rho, squares = model.rho_.item(), x[:, None] ** 2 + x**2
    kernel = np.exp((2 * rho * np.outer(x, x) - rho**2 * squares) / (2 * (1 - rho**2))) / np.sqrt(1 - rho**2)
    assert model.total_variance_ == pytest.approx(y @ np.linalg.solve(kernel, y) / 6, rel=1e-6)
