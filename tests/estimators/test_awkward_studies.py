"""Studies on which a plain fit gives a wrong number without a word: each has a known answer, or needs a finding."""

import numpy as np
import pandas
import pytest
import scipy.stats
import torch

import torchpce as tp
from tests.storage.test_export import with_numpy

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")

CORRELATED = tp.Inputs({"a": tp.Uniform(1, 2), "b": tp.Uniform(1, 2)}, correlation=[[1, 0.5], [0.5, 1]])
SQUARE = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.Uniform(0, 1)})
GRID = np.stack(np.meshgrid(*[np.linspace(1, 2, 5)] * 2), axis=-1).reshape(-1, 2)


def kinds(model):
    return {finding.kind for finding in model.verdict().findings}


def moments_of_product():
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    y = (1 + scipy.stats.norm.cdf(nodes[:, None])) * (1 + scipy.stats.norm.cdf(nodes[:, None] / 2 + 0.75**0.5 * nodes))
    mean = (weights * y).sum()
    return mean, (weights * (y - mean) ** 2).sum() ** 0.5


@pytest.mark.parametrize(
    ("estimator", "on_grid"), [(tp.PCEGPR, False), (tp.SparsePCE, False), (tp.PCKriging, False), (tp.AutoPCE, True)]
)
def test_correlated_bounded_inputs_are_right_in_the_corners(estimator, on_grid, tmp_path):
    X = GRID if on_grid else CORRELATED.sample(25, random_state=0).numpy()
    estimator(CORRELATED).fit(X, X.prod(axis=1)).save(tmp_path / "model")
    model = tp.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(GRID), GRID.prod(axis=1), rtol=2e-3)
    np.testing.assert_allclose([model.moments().mean.value, model.moments().std.value], moments_of_product(), rtol=3e-3)
    assert model.inputs_.correlated


def test_the_export_of_correlated_inputs_with_gradients_predicts_as_the_model_does(tmp_path):
    X = CORRELATED.sample(15, random_state=0).numpy()
    y = np.exp(X @ [3, 2])
    model = tp.AutoPCE(CORRELATED).fit(X, y, gradients=y[:, None] * [3, 2])
    new = CORRELATED.sample(200, random_state=1).numpy()
    error = np.std(model.predict(new) - np.exp(new @ [3, 2]))
    model.export(tmp_path / "model.py")
    assert np.std(with_numpy(tmp_path / "model.py", new).ravel() - model.predict(new)) < 0.1 * error + 1e-9 * y.std()


@pytest.mark.parametrize(("estimator", "step"), [(tp.AutoPCE, 1), (tp.SparsePCE, 1), (tp.PCEGPR, 0.1)])
def test_a_limit_on_a_value_that_the_output_takes_is_not_crossed_there(estimator, step):
    inputs = tp.Inputs([tp.Discrete([0, 1, 2, 3, 4])] * 3)
    X = inputs.sample(40, random_state=0).numpy()
    model = estimator(inputs).fit(X, X.sum(axis=1) * step)
    assert model.exceedance(3 * step, below=True).value == pytest.approx(10 / 125, abs=0.004)
    assert model.exceedance(9 * step).value == pytest.approx(10 / 125, abs=0.004)


def test_measurements_keep_their_repeats_and_their_sign():
    rng = np.random.default_rng(0)
    inputs = tp.Inputs(
        [tp.Empirical(np.r_[np.zeros(120), rng.gamma(2, size=80)]), tp.Empirical(rng.lognormal(size=50))]
    )
    X = inputs.sample(2000, random_state=0).numpy()
    assert X.min() == 0
    assert (X[:, 0] == 0).mean() == pytest.approx(0.6, abs=0.01)
    assert X[:, 1].min() > 0
    model = tp.SparsePCE(inputs).fit(X[:40], X[:40].sum(axis=1))
    assert model.moments().mean.value == pytest.approx(X.sum(axis=1).mean(), rel=0.02)


def two_levels(cheap_count, costly_count, seed, cheap_b=None):
    cheap = SQUARE.sample(cheap_count, random_state=seed).numpy()
    costly = SQUARE.sample(costly_count, random_state=seed + 100).numpy()
    if cheap_b is not None:
        cheap[:, 1] = cheap_b
    X = np.r_[cheap, costly]
    return X, np.sin(3 * X[:, 0]), np.repeat([0, 1], [cheap_count, costly_count])


@pytest.mark.parametrize("seed", range(3))
def test_three_costly_runs_cannot_check_a_curved_correction(seed):
    X, y, level = two_levels(40, 3, seed)
    model = tp.MultiFidelityPCE(SQUARE).fit(X, y + X[:, 1] + level * 0.3 * np.cos(5 * X[:, 1]), fidelity=level)
    assert "few_costly_runs" in kinds(model)


def test_levels_in_reverse_are_found():
    X, y, level = two_levels(40, 8, 0)
    y = y + X[:, 1] + 0.3 * level
    assert "fidelity_order" in kinds(tp.MultiFidelityPCE(SQUARE).fit(X, y, fidelity=4 - 3 * level))
    assert not kinds(tp.MultiFidelityPCE(SQUARE).fit(X, y, fidelity=3 * level - 4))


def test_the_cheap_model_may_lack_an_input():
    X, y, level = two_levels(30, 12, 0, cheap_b=0.5)
    model = tp.MultiFidelityPCE(SQUARE).fit(X, y + 0.5 * level * X[:, 1], fidelity=level)
    assert model.moments().mean.value == pytest.approx((1 - np.cos(3)) / 3 + 0.25, rel=2e-3)
    assert not kinds(model)


@pytest.mark.parametrize("wrap", [np.asarray, pandas.Series, pandas.DataFrame])
def test_a_missing_duration_is_a_failed_run(wrap):
    X = SQUARE.sample(20, random_state=0).numpy()
    y = (1e6 * (1 + X.sum(axis=1))).astype("timedelta64[us]")
    whole = tp.SparsePCE(SQUARE, degree=1).fit(X, wrap(y))
    y[3] = np.timedelta64("NaT")
    with pytest.warns(tp.InputWarning, match="1 of 20 runs failed"):
        model = tp.SparsePCE(SQUARE, degree=1, drop_failed=True).fit(X, wrap(y))
    assert len(model.runs_[0]) == 19
    np.testing.assert_allclose(model.predict(X), whole.predict(X), rtol=1e-5)


def test_our_designs_have_no_chance_correlation_that_the_verdict_would_flag():
    inputs = tp.Inputs([tp.Normal(0, 1)] * 6)
    designs = torch.stack([inputs.sample(80, random_state=seed) for seed in range(300)])
    ranks = designs.argsort(dim=1).argsort(dim=1).numpy()
    largest = [np.abs(np.triu(np.corrcoef(each.T), 1)).max() for each in ranks]
    for X in designs[np.argsort(largest)[-3:]]:
        assert not kinds(tp.SparsePCE(inputs, solver="ols", degree=1).fit(X, X.sum(dim=1)))
