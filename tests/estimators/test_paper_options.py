"""The papers' own examples with our defaults, and the options that the papers describe."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats

import torchpce as tp
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.fold_errors import fold_mask

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")
INPUTS = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Normal(0, 1)})
RUNS = INPUTS.sample(18, random_state=0)
X = RUNS.numpy()
Y = np.sin(2 * X[:, 0]) + 0.3 * X[:, 0] * X[:, 1] ** 2
PAPER = {"prior": "geometric", "standardize": False}


def test_the_kriging_manuals_example():
    x = 15 * scipy.stats.qmc.Sobol(1, scramble=False).random(16)[1:11, 0]
    model = tp.PCKriging([tp.Uniform(0, 15)]).fit(x, x * np.sin(x))
    fresh = np.linspace(0, 15, 500)
    assert model.validation_error(fresh, fresh * np.sin(fresh)) < 0.1
    lines = [line.split() for line in model.summary().splitlines()]
    assert ["length", "of", "x1", f"{model.length_scale_[0]:.3g}"] in lines
    assert ["process", "variance", f"{model.process_variance_:.3g}"] in lines


@pytest.mark.parametrize(("n", "published"), [(7, 3.9184e-3), (10, 3.5426e-4)])
def test_the_default_is_near_manfredis_first_table(n, published):
    def wave(x):
        return np.exp(-10 / x) * (2 * np.cos(x) + np.sin(x))

    x, fresh = np.linspace(1, 9, n), np.linspace(1, 9, 1001)
    model = tp.PCEGPR([tp.Uniform(1, 9)]).fit(x, wave(x))
    assert np.sqrt(np.mean((model.predict(fresh) - wave(fresh)) ** 2)) < 2 * published


def gram(rho, left, right):
    """The paper's kernel, from its series."""
    k = np.arange(60)[:, None, None]
    u, v = left[:, None], right[None]
    legendre = rho[0] ** k * scipy.special.eval_legendre(k, u[..., 0]) * scipy.special.eval_legendre(k, v[..., 0])
    hermite = scipy.special.eval_hermitenorm(k, u[..., 1]) * scipy.special.eval_hermitenorm(k, v[..., 1])
    return legendre.sum(axis=0) * (rho[1] ** k / scipy.special.factorial(k) * hermite).sum(axis=0)


def test_a_fixed_rho(tmp_path):
    model = tp.PCEGPR(INPUTS, rho={"b": 0.3, "a": 0.5}, noise=0, **PAPER).fit(X, Y)
    fresh = X[:5] / 2
    expected = gram([0.5, 0.3], fresh, X) @ np.linalg.solve(gram([0.5, 0.3], X, X), Y)
    np.testing.assert_allclose(model.predict(fresh), expected, atol=1e-8)
    model.save(tmp_path / "model.pt")
    np.testing.assert_allclose(tp.load(tmp_path / "model.pt").rho_, [0.5, 0.3])

    many = INPUTS.sample(150, random_state=1).numpy()
    noisy = many[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(150)
    learned = tp.PCEGPR(INPUTS, rho=0.05, isotropic=True, **PAPER).fit(many, noisy)
    np.testing.assert_allclose(learned.rho_, 0.05)
    assert learned.noise_ == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0.3}, "needs prior"),
        ({"rho": 0.99, **PAPER}, "between 0 and 0.95"),
        ({"rho": [0.1, 0.2], "isotropic": True, **PAPER}, "one number"),
        ({"objective": "kfold", "folds": 1}, "folds"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tp.PCEGPR(INPUTS, **options).fit(X, Y)


def refitted_errors(rho, mask):
    """The held-out runs' errors and relative variances, by a fit for each fold."""
    matrix = gram(rho, X, X)
    errors, variances = [], []
    for held in np.unique(mask[mask.diagonal()], axis=0):
        weights = np.linalg.solve(matrix[~held][:, ~held], matrix[~held][:, held])
        errors += list(Y[held] - Y[~held] @ weights)
        variances += list((matrix[held][:, held] - matrix[held][:, ~held] @ weights).diagonal())
    return np.array(errors), np.array(variances)


@pytest.mark.parametrize("objective", ["kfold", "holdout"])
def test_objectives_on_folds(objective, tmp_path):
    model = tp.PCEGPR(INPUTS, objective=objective, folds=3, noise=0, isotropic=True, **PAPER).fit(X, Y)
    mask = fold_mask(18, 3, objective == "holdout", "cpu").numpy()
    errors, variances = refitted_errors(model.rho_, mask)
    assert len(errors) == (18 if objective == "kfold" else 6)
    assert model.total_variance_ == pytest.approx(np.mean(errors**2 / variances), rel=1e-3)
    for factor in (0.9, 1.1):
        assert np.sum(errors**2) < np.sum(refitted_errors(model.rho_ * factor, mask)[0] ** 2)
    model.save(tmp_path / "model.pt")
    assert tp.load(tmp_path / "model.pt").total_variance_ == pytest.approx(model.total_variance_)


@pytest.mark.parametrize("objective", ["kfold", "holdout"])
def test_the_gradient_of_a_loss_on_folds(objective):
    rows = Rows(RUNS, RUNS.new_tensor(np.c_[Y, Y**2]), RUNS.new_ones(18), None)
    likelihood = ChaosOptions(folds=4).likelihood(INPUTS, rows)
    free = likelihood.start(likelihood.gram.starts()[0], -5.0)
    step = free.new_tensor(np.random.default_rng(0).standard_normal(len(free))) * 1e-5
    difference = likelihood.loss(free + step, objective)[0] - likelihood.loss(free - step, objective)[0]
    assert float(2 * step @ likelihood.loss(free, objective)[1]) == pytest.approx(difference, rel=1e-4)


def test_the_tensor_product_truncation():
    assert sorted(map(tuple, tp.Basis(INPUTS, 3, q_norm=math.inf).indices.tolist())) == list(
        itertools.product(range(4), repeat=2)
    )
    assert tp.polynomials.count_terms(5, 2, q_norm=math.inf, max_interaction=2) == 1 + 5 * 2 + 10 * 4
    model = tp.SparsePCE(INPUTS, solver="ols", degree=2, q_norm=math.inf).fit(X, X.prod(axis=1) ** 2)
    assert model.moments().mean.value == pytest.approx(1 / 3)
    with pytest.raises(tp.TooLargeError):
        tp.Basis([tp.Normal()] * 40, 2, q_norm=math.inf)


@pytest.mark.parametrize("options", [{"multi_output": each} for each in ("separate", "shared", "pca")], ids=str)
def test_coefficients_have_standard_deviations(options):
    noisy = Y + 0.1 * np.random.default_rng(0).standard_normal(18)  # An exact fit leaves only rounding error.
    outputs = np.c_[noisy, 0 * Y, 5 * noisy + X[:, 1]]
    coefficients = tp.PCEGPR(INPUTS, **options).fit(X, outputs).coefficients(3)
    np.testing.assert_allclose(coefficients.std**2, coefficients.covariance.diagonal().T, rtol=1e-6, atol=1e-12)
    assert not coefficients.std[:, 1].any()
    if options["multi_output"] == "shared":
        matrix, scales = coefficients.shared_covariance()
        np.testing.assert_allclose(matrix[..., None] * scales, coefficients.covariance)
    else:
        with pytest.raises(ValueError, match="no covariance in common"):
            coefficients.shared_covariance()


def test_coefficients_whose_covariance_is_too_large(monkeypatch):
    monkeypatch.setenv("TORCHPCE_MAX_MEMORY_GB", "0.5")
    inputs = tp.Inputs([tp.Normal()] * 54)
    points = inputs.sample(70, random_state=0).numpy()
    coefficients = tp.PCEGPR(inputs).fit(points, 3 + points[:, 0]).coefficients(3)
    assert coefficients.mean.shape == coefficients.std.shape == (math.comb(57, 3),)
    expected = 3 * (coefficients.basis.indices.sum(dim=1) == 0).numpy() + (
        coefficients.basis.indices.numpy() == np.eye(54)[0]
    ).all(axis=1)
    np.testing.assert_allclose(coefficients.mean, expected, atol=1e-2)
    with pytest.raises(tp.TooLargeError, match="mean and std"):
        _mean, _covariance = coefficients


@pytest.mark.parametrize("selection", ["loo", "corrected-loo"])
def test_subspace_pursuit_reports_the_error_that_was_asked_for(selection):
    design = tp.Basis(INPUTS, 4)(RUNS).numpy()
    solution = tp.solvers.subspace_pursuit(design, Y, selection=selection)
    active = design[:, solution.coefficients.numpy() != 0]
    hat = active @ np.linalg.pinv(active)
    expected = np.mean(((Y - hat @ Y) / (1 - hat.diagonal())) ** 2) / Y.var()
    if selection == "corrected-loo":
        expected *= 18 / (18 - active.shape[1]) * (1 + np.trace(np.linalg.inv(active.T @ active)))
    assert solution.error == pytest.approx(expected, rel=0.06)  # The variance may divide by n - 1.


@pytest.mark.parametrize("method", ["d-optimal", "s-optimal", "near-optimal"])
def test_a_design_from_ones_own_pool(method):
    pool = INPUTS.sample(200, "mc", random_state=1)
    design = tp.make_design(INPUTS, 12, method, degree=2, candidates=INPUTS.to_frame(pool)[["b", "a"]])
    assert len({tuple(point) for point in design.X.tolist()} & {tuple(point) for point in pool.tolist()}) == 12
    assert design.sample_weight.tolist() == [1] * 12

    weighted = tp.make_design(INPUTS, 100, "christoffel", degree=2)
    chosen = tp.make_design(INPUTS, 12, method, degree=2, candidates=weighted)
    weight_at = dict(zip(weighted.X[:, 0].tolist(), weighted.sample_weight.tolist(), strict=True))
    assert chosen.sample_weight.tolist() == [weight_at[a] for a in chosen.X[:, 0].tolist()]


def test_a_d_optimal_design_takes_the_corners_of_its_pool():
    square = [tp.Uniform(-1, 1)] * 2
    pool = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
    assert (
        np.abs(tp.make_design(square, 4, "d-optimal", degree=1, q_norm=math.inf, candidates=pool).X.numpy()).min() == 1
    )
    for method, candidates, message in [
        ("lhs", pool, "choose from a pool"),
        ("d-optimal", pool[:3], "at least the 4"),
        ("d-optimal", 2 * pool, "Row 0 of candidates has x1 = -2"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.make_design(square, 4, method, candidates=candidates)


def test_holder_samples_the_orders_that_it_cannot_estimate():
    expansion = tp.project(lambda x: x[:, 0], [tp.Uniform(0, 1)], 1).requires_grad_(False)
    with pytest.warns(tp.NumericalWarning, match="from 1 to 4"):
        moments = tp.statistics.fractional_moments(expansion, [0.5, 2.2, 10], "holder")
    np.testing.assert_allclose(moments, [1 / 1.5, (1 / 3) ** 1.1, 1 / 11], rtol=1e-4)


def test_a_mixture_from_a_sample_and_at_given_orders():
    truth = scipy.stats.gamma(6)
    levels = (np.arange(4000) + 0.5) / 4000
    sample = truth.ppf(levels)
    orders = [0.3, 0.6, 1.1, 1.5, 1.9, 2.3, 2.7, 3]
    model = tp.SparsePCE([truth], solver="ols", degree=1).fit(sample[::200], sample[::200])
    fits = [
        tp.statistics.fit_meigd_lesnd(sample),
        tp.statistics.fit_meigd_lesnd(sample, orders),
        model.distribution("fractional", orders=orders),
        model.distribution("fractional", moments="holder", orders=orders[2:]),
    ]
    gaps = [np.abs(fit.cdf(sample[::40]) - levels[::40]).max() for fit in fits]
    assert max(gaps) < 0.01
    assert gaps[0] != gaps[1]
    with pytest.raises(ValueError, match="from 1 to 4"):
        model.distribution("fractional", moments="holder", orders=orders)
    with pytest.raises(ValueError, match="constant"):
        tp.statistics.fit_meigd_lesnd([2.0] * 20)


SQUARE = tp.Inputs(dict.fromkeys("abc", tp.Uniform(0, 1)))


def scattered(n):
    """Normal, with the mean a and the standard deviation 0.2 + b / 2."""
    points = SQUARE.sample(n, random_state=0).numpy()
    return points, points[:, 0] + (0.2 + points[:, 1] / 2) * np.random.default_rng(0).standard_normal(n)


@pytest.mark.parametrize("kind", [tp.StochasticPCE, tp.GLaM])
def test_indices_of_a_quantile(kind):
    options = {"latent": "normal"} if kind is tp.StochasticPCE else {}
    model = kind(SQUARE, degree=2, q_norm=1, **options).fit(*scattered(3000))
    slope = scipy.stats.norm.ppf(0.95) / 2
    first = model.sobol(0.99, of="quantile", probability=0.95).first
    expected = np.array([1, slope**2, 0]) / (1 + slope**2)
    np.testing.assert_allclose(first.value, expected, atol=0.06)
    assert 0.005 < first.std[0] < 0.08
    assert model.sobol(of="quantile", probability=0.5).first.value[0] > 0.98
    assert model.under({"a": 0.5}).sobol(of="quantile", probability=0.95).first.value[1] > 0.9
    assert model.sobol(pairs=True).pairs.low.min() >= 0
    with pytest.raises(ValueError, match="needs a probability"):
        model.sobol(of="quantile")


def test_the_nodes_and_the_score_of_a_stochastic_expansion(tmp_path):
    points, y = scattered(1000)
    options = {"degree": 2, "q_norm": 1, "latent": "normal"}
    fine, adapted, coarse = (tp.StochasticPCE(SQUARE, nodes=n, **options).fit(points, 10 * y) for n in (200, None, 10))
    exact = scipy.stats.norm(10 * points[:, 0], 2 + 5 * points[:, 1]).logpdf(10 * y).mean()
    assert [fine.cv_score_, adapted.cv_score_] == pytest.approx([exact, exact], abs=0.02)
    assert coarse.cv_score_ != fine.cv_score_
    fine.save(tmp_path / "model.pt")
    assert tp.load(tmp_path / "model.pt").cv_score_ == fine.cv_score_
