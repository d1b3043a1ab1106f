"""Kinds of input on which polynomial chaos libraries have failed their users, through each estimator."""

import copy
import functools
import math
import pickle
import warnings

import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_estimator

import torchpce as tp
from torchpce.fitting import blend, process_members
from torchpce.fitting.process_members import POLYNOMIAL

SQUARE = tp.Inputs({"load": tp.Uniform(1, 2), "gap": tp.Normal(0, 1)})


@pytest.fixture(params=["AutoPCE", "PCEGPR", "SparsePCE", "BayesianPCE", "PCKriging"])
def kind(request):
    return getattr(tp, request.param)


def one_correlation(kind):
    """The default fits two, by the same code."""
    return {"correlation": "matern52"} if kind is tp.PCKriging else {}


def runs(function, inputs=SQUARE, n=30):
    X = inputs.sample(n, random_state=0).numpy()
    return X, function(*X.T)


def smooth(load, gap):
    return load**2 + load * gap


@functools.cache
def smooth_fit(kind):
    """For the tests that only read it."""
    model = kind(SQUARE).fit(*runs(smooth))
    model.moments()
    return model


@functools.cache
def kinked_fit(kind):
    """No transform makes this a polynomial, so the bands are far above rounding."""
    return kind(SQUARE).fit(*runs(lambda load, gap: np.abs(gap) * load + gap / 3))


def fit(kind, function, laws, n=30, correlation=None):
    inputs = tp.Inputs(laws, correlation)
    return kind(inputs).fit(*runs(function, inputs, n))


def test_narrow_law_far_from_zero(kind):
    moments = fit(kind, lambda x: x, [tp.Normal(40, 0.05)]).moments()
    assert (moments.mean.value, moments.std.value) == pytest.approx((40, 0.05), rel=1e-6)


@pytest.mark.parametrize("place", [0, 6, 12])
def test_many_inputs_one_unlike_the_rest(kind, place):
    laws = [tp.Uniform(5, 9) if i == place else tp.Uniform(0, 1) for i in range(13)]
    moments = fit(kind, lambda *x: np.full(30, 7.0), laws).moments()
    assert (moments.mean.value, moments.variance.value) == (7, 0)


def test_plain_sum(kind):
    model = fit(kind, lambda *x: sum(x), [tp.Uniform(0, 1)] * 9, n=60)
    assert (model.moments().mean.value, model.moments().variance.value) == pytest.approx((4.5, 0.75), rel=1e-5)
    np.testing.assert_allclose([model.sobol().first.value, model.sobol().total.value], 1 / 9, rtol=1e-5)


def test_unnormalised_indices_with_fixed_inputs(kind):
    model = fit(kind, lambda a, z1, b, z2: a + z1 + b * z2, [tp.Uniform(2, 2), tp.Normal(), 3, tp.Normal()])
    total = model.sobol(normalize=False).total.value
    np.testing.assert_allclose(total, [0, 1, 0, 9], rtol=1e-5)


def test_correlated_inputs(kind):
    model = fit(kind, np.add, [tp.Normal()] * 2, correlation=[[1, 0.4], [0.4, 1]])
    sobol = model.sobol()
    np.testing.assert_allclose(model.shapley().value, 0.5, atol=1e-5)
    np.testing.assert_allclose([sobol.first.value, sobol.total.value], [[0.7, 0.7], [0.3, 0.3]], atol=1e-5)


def test_higher_moments_and_tails(kind):
    model, truth = fit(kind, np.square, [tp.Normal()]), scipy.stats.chi2(1)
    assert (model.moments().skewness.value, model.moments().kurtosis.value) == pytest.approx((8**0.5, 15), rel=1e-4)
    assert model.fractional_moments(0.5) == pytest.approx((2 / math.pi) ** 0.5, rel=1e-3)
    assert model.distribution().cdf(1.0) == pytest.approx(truth.cdf(1), abs=1e-3)
    assert model.exceedance(truth.isf(1e-4)).value == pytest.approx(1e-4, rel=0.2)


def test_intervals_hold_the_truth_on_noisy_runs(kind):
    inputs = tp.Inputs([tp.Normal(), tp.Normal(0, 2)])
    X = inputs.sample(60, random_state=0).numpy()
    noise = 0.3 * np.random.default_rng(1).standard_normal(60)
    model = kind(inputs, **({"nugget": "auto"} if kind is tp.PCKriging else {})).fit(X, X.sum(axis=1) + noise)
    for estimate, truth in (
        (model.exceedance(3 * 5**0.5, 0.99), scipy.stats.norm.sf(3)),
        (model.quantile(scipy.stats.norm.sf(3), 0.99), -3 * 5**0.5),
        (model.shapley(0.99)[0], 0.2),
        (model.derivative_measures(0.99).mean_square[1], 1),
    ):
        assert estimate.low < truth < estimate.high
        assert 0.005 < estimate.std / abs(truth) < 1


def test_proposals_go_where_runs_are_missing(kind):
    inputs = tp.Inputs([tp.Uniform(0, 1), tp.Discrete([1, 2])])
    X = inputs.sample(24, random_state=0).numpy() * [0.6, 1]
    model = kind(inputs).fit(X, np.sin(5 * X[:, 0]) * X[:, 1])
    points = model.propose(4)
    assert points.shape == (4, 2)
    assert points[0, 0] > 0.7
    assert set(points[:, 1]) == {1, 2}
    assert len(np.unique(np.vstack([model.propose(2, pending=points), points]), axis=0)) == 6


def test_proposals_end_with_the_points(kind):
    model = kind([tp.Discrete(range(6))]).fit([0, 1, 2, 5], [7.0] * 4)
    assert sorted(model.propose(2)[:, 0]) == [3, 4]
    with pytest.raises(ValueError, match="Only 2 points"):
        model.propose(3)


def test_discrete_inputs(kind):
    laws = [tp.Discrete([0, 1]), scipy.stats.randint(1, 7), tp.Uniform(0, 1)]
    model = fit(kind, lambda coin, die, u: coin * die + u, laws, n=40)
    assert (model.moments().mean.value, model.moments().variance.value) == pytest.approx(
        (2.25, 91 / 12 - 1.75**2 + 1 / 12), rel=1e-4
    )
    assert model.expansion_.indices[:, 0].max() == 1


def test_constant_outputs_among_others(kind):
    X, y = runs(smooth)
    rounded = (X[:, 0] + 0.1) - X[:, 0]
    model = kind(SQUARE).fit(X, pandas.DataFrame({"zero": 0 * y, "live": y, "flat": rounded, "huge": 1e60 * y}))
    with pytest.warns(tp.FitWarning, match="zero, flat is constant") as caught:
        total = model.sobol().total.value
    assert len(caught) == 1
    assert np.isnan(total[:, [0, 2]]).all()
    np.testing.assert_allclose(total[:, 1], total[:, 3], rtol=1e-4)
    assert model.moments().variance.value[[0, 2]].tolist() == [0, 0]
    assert np.isnan(model.moments().skewness.value).tolist() == [True, False, True, False]
    assert model.exceedance(0.05).value[[0, 2]].tolist() == [0, 1]
    expected = np.stack([0 * y, y, rounded, 1e60 * y], axis=1)
    np.testing.assert_allclose(model.predict(X), expected, rtol=1e-3)
    np.testing.assert_allclose(model.expansion_(X), expected, rtol=1e-3)


def test_gradient_of_a_statistic(kind):
    inputs, a = tp.Inputs([tp.Normal()]), torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    Z = inputs.sample(30, random_state=0)
    kind(inputs).fit(Z, a * Z[:, 0] + Z[:, 0] ** 2).moments().std.value.backward()
    assert a.grad.item() == pytest.approx(1.5 / math.sqrt(1.5**2 + 2), rel=1e-4)


def test_data_outside_its_law(kind):
    X, y = runs(smooth)
    X[4, 0] = 3.7
    with pytest.raises(ValueError, match=r"load: 1 of 30 runs lie outside Uniform.*3\.7, in row 4"):
        kind(SQUARE).fit(X, y)
    with pytest.raises(ValueError, match="gap: 30 of 30 runs lie outside Normal"):
        kind(SQUARE).fit(runs(smooth)[0] + [0, 10], y)
    with pytest.raises(ValueError, match="x1: .* lie outside Discrete"):
        kind([tp.Discrete([1, 2])]).fit([1, 1.5, 2], [0, 1, 2])


def test_runs_that_miss_most_of_the_law(kind):
    X, y = runs(smooth)
    with pytest.warns(tp.InputWarning, match="small part of the distribution of gap"):
        kind(SQUARE).fit(X * [1, 0.01], y)


def test_rounded_bounds(kind):
    x = np.linspace(-math.pi, math.pi, 25).round(4)
    model = kind([tp.Uniform(-math.pi, math.pi)]).fit(x, np.sin(x))
    assert model.moments().variance.value == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("point", [[2.5, 0], [1.5, 12]])
def test_prediction_outside_the_law(kind, point):
    model = smooth_fit(kind)
    with pytest.warns(tp.ExtrapolationWarning):
        assert np.isfinite(model.predict([point], return_std=True)).all()


def test_prediction_where_there_is_no_germ(kind):
    model = fit(kind, np.sqrt, [tp.LogNormal(mu=0, sigma=0.2)])
    with pytest.raises(ValueError, match="defined only above 0"):
        model.predict([[-1.0]])
    with pytest.raises(ValueError, match="NaN"):
        model.predict([[np.nan]])


def test_failed_runs(kind):
    X, y = runs(smooth)
    model = copy.copy(smooth_fit(kind))
    before, broken = model.predict(X), np.where(np.arange(30) == 7, np.inf, np.where(np.arange(30) == 3, np.nan, y))
    with pytest.raises(ValueError, match="2 of 30 runs failed.*row 3.*drop_failed=True"):
        model.fit(X, broken)
    np.testing.assert_array_equal(model.predict(X), before)
    with pytest.warns(tp.InputWarning, match="left out"):
        model.set_params(drop_failed=True).fit(X, broken)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-3)


@pytest.mark.parametrize("scatter", [0, 0.02])
def test_repeated_runs(kind, scatter):
    X, y = runs(smooth)
    model = kind(SQUARE).fit(np.vstack([X, X]), np.concatenate([y - scatter, y + scatter]))
    np.testing.assert_allclose(model.predict(X), y, atol=0.02)


@pytest.mark.parametrize("n", [1, 2])
def test_too_few_runs(kind, n):
    with pytest.raises(ValueError, match=f"At least 3 distinct runs are needed; got {n}"):
        kind(SQUARE).fit(*runs(smooth, n=n))


def test_pure_noise_is_exposed_by_cross_validation(kind):
    X, _ = runs(smooth, n=60)
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        model = kind(SQUARE).fit(X, np.random.default_rng(0).standard_normal(60))
        assert model.cv_error() > 0.8
        assert "The fit is poor" in model.summary()


def test_kinds_of_array(kind):
    X, y = runs(smooth)
    frame = pandas.DataFrame({"gap": X[:, 1], "load": X[:, 0]})
    plain, named = smooth_fit(kind), kind(SQUARE).fit(frame, pandas.Series(y, name="stress"))
    np.testing.assert_array_equal(named.predict(frame), plain.predict(X))
    np.testing.assert_allclose(plain.predict(X[::-1])[::-1], plain.predict(X))
    assert "Moments of stress" in named.summary()
    assert list(named.sobol().to_frame().index) == ["load", "gap"]
    assert isinstance(plain.moments().mean.value, float)
    assert isinstance(plain.predict(torch.tensor(X)), torch.Tensor)
    first = kind(SQUARE).fit(torch.tensor(X), torch.tensor(y)[:, None]).sobol().first.value
    assert isinstance(first, torch.Tensor)
    assert first.shape == (2, 1)


def test_inferred_inputs_are_announced(kind):
    model = kind().fit(*runs(smooth, n=100))
    assert "inferred from the runs" in model.summary()
    assert model.moments().mean.value == pytest.approx(7 / 3, rel=0.02)


def test_repeatable_and_picklable(kind):
    X, y = runs(lambda load, gap: np.exp(load * gap / 2))
    model = kind(SQUARE).fit(X, y)
    table = model.sobol().to_frame()
    assert table.equals(kind(SQUARE).fit(X, y).sobol().to_frame())
    assert table.equals(pickle.loads(pickle.dumps(model)).sobol().to_frame())


def test_gradients_of_predictions(kind):
    model = kinked_fit(kind)
    points = SQUARE.sample(3, random_state=5).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.predict(x, return_std=True), points, eps=1e-5, atol=1e-4)


def test_covariance_of_predictions(kind):
    model = kinked_fit(kind)
    points = [[1.5, 0.3], [1.5, 0.3], [1.1, -1]]
    whole, latent = (model.covariance(points, include_noise=noise) for noise in (True, False))
    np.testing.assert_allclose(whole.diagonal() ** 0.5, model.predict(points, return_std=True)[1], rtol=1e-5)
    np.testing.assert_allclose(latent[0], latent[1], rtol=1e-5)
    assert np.linalg.eigvalsh(latent).min() > -1e-6 * latent.max()


def test_fits_without_gradient_mode(kind):
    with torch.inference_mode():
        X, y = map(torch.tensor, runs(smooth))
        assert float(kind(SQUARE).fit(X, y).moments().mean) == pytest.approx(7 / 3, rel=1e-4)


def test_expansion_is_a_copy(kind):
    model = smooth_fit(kind)
    model.expansion_.float().coefficients.data.zero_()
    assert model.moments().mean.value == pytest.approx(7 / 3, rel=1e-4)


def test_unfitted(kind):
    with pytest.raises(NotFittedError):
        kind(SQUARE).sobol()


def test_fits_on_a_device(kind, device, monkeypatch):
    monkeypatch.setattr(process_members, "MOST_ROWS_FOR_DRAWS", 0)  # PCEGPR draws by the same code.
    X, y = map(torch.tensor, runs(lambda load, gap: np.abs(gap) + load, n=10))
    with warnings.catch_warnings(action="ignore", category=tp.FitWarning):
        # The lazy device is slow, so PCKriging alone runs the search of degrees that the three share.
        degree = [1, 2] if kind is tp.PCKriging else 2
        basis = {} if kind in (tp.AutoPCE, tp.PCEGPR) else {"degree": degree, "q_norm": 1, "folds": 2}
        there, here = (
            kind(SQUARE, device=place, **basis | one_correlation(kind)).fit(X, y) for place in (device, None)
        )
    found = there.predict(X.to(device))
    assert found.device == there.expansion_.coefficients.device == device
    torch.testing.assert_close(found.cpu(), here.predict(X), atol=1e-4, rtol=0)


def test_scikit_learn_checks(kind, monkeypatch):
    monkeypatch.setattr(blend, "LEARNERS", [[POLYNOMIAL]])  # Some hundred fits check the protocol, and no member.
    monkeypatch.setattr(process_members, "MOST_ROWS_FOR_DRAWS", 0)
    small = {} if kind in (tp.AutoPCE, tp.PCEGPR) else {"degree": [1, 2], "q_norm": 1} | one_correlation(kind)
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(kind(**small), on_fail=None)
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []
