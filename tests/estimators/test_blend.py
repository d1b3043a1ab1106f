"""Outputs and weights that mislead a likelihood, through the blend."""

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import torchpce as tp

SQUARE = tp.Inputs([tp.Uniform(0, 1)] * 2)
POINTS = SQUARE.sample(200, random_state=1).numpy()


def design(n, inputs=SQUARE):
    return inputs.sample(n, random_state=0).numpy()


def test_an_exact_polynomial_has_exact_moments():
    inputs = tp.Inputs([tp.Normal()])
    Z = design(15, inputs)
    model = tp.AutoPCE(inputs).fit(Z, Z[:, 0] ** 2)
    moments = model.moments()
    assert [moments.skewness.value, moments.kurtosis.value] == pytest.approx([8**0.5, 15], rel=1e-6)


def test_codes_for_a_crash_are_left_out_of_the_fit_and_of_its_errors(tmp_path):
    X = design(30)
    y = X @ [1, 2] + 0.1 * np.random.default_rng(0).standard_normal(30)
    clean = tp.AutoPCE(SQUARE).fit(np.delete(X, [7, 19], axis=0), np.delete(y, [7, 19]))
    y[[7, 19]] = [-999, 1e30]
    with pytest.warns(tp.FitWarning, match="stress leaves out 2 of 30 runs"):
        tp.AutoPCE(SQUARE).fit(X, pandas.Series(y, name="stress")).save(tmp_path / "model")
    model = tp.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(POINTS, True), clean.predict(POINTS, True), rtol=1e-6)
    assert model.loo_error_ == pytest.approx(clean.loo_error_)
    assert repr(model.comparison_) == repr(clean.comparison_)
    assert model.cv_error_ < 0.1  # The noise is 2.4% of the variance.
    assert [(finding.kind, finding.rows) for finding in model.verdict().findings] == [("crash_code", [7, 19])]
    plotted = tp.plots.held_out(model, Figure().add_subplot()).collections[0].get_offsets()
    np.testing.assert_array_equal(plotted[:, 0], np.delete(y, [7, 19]))


def test_an_output_that_is_zero_but_once_stays_bounded():
    with pytest.warns(tp.FitWarning, match="poor"):
        model = tp.AutoPCE(SQUARE).fit(design(20), 1.0 * (np.arange(20) == 3))
    assert np.abs(model.predict(POINTS, return_std=True)).max() < 2


def test_an_output_that_is_mostly_zero():
    X = design(40)
    model = tp.AutoPCE(SQUARE).fit(X, np.maximum(0, X.sum(axis=1) - 1.5))
    assert model.predict(POINTS, return_std=True)[1].max() < 0.5
    assert model.moments().mean.low < 1 / 48 < model.moments().mean.high


def test_the_order_of_the_runs_and_the_scale_of_their_weights_change_nothing():
    X = design(16)
    weights = np.tile([1.0, 100.0], 8)
    y = X[:, 0] + 0.2 * np.random.default_rng(0).standard_normal(16) / weights**0.5
    model = tp.AutoPCE(SQUARE).fit(X, y, weights)
    scaled = tp.AutoPCE(SQUARE).fit(X[::-1], y[::-1], 2.0**30 * weights[::-1])
    np.testing.assert_allclose(scaled.predict(POINTS, True), model.predict(POINTS, True), rtol=1e-9)
    mean, std = model.predict(POINTS, True, include_noise=False)
    assert np.abs(mean - POINTS[:, 0]).mean() < 0.03
    assert np.median(std) < 0.05


def test_a_bounded_input_that_is_correlated():
    """Its germ is normal, so the polynomials behind the statistics have tails to run wild in."""
    inputs = tp.Inputs([tp.LogNormal(mu=0, sigma=0.4), tp.Uniform(0, 1)], [[1, 0.6], [0.6, 1]])
    X = design(25, inputs)
    model = tp.AutoPCE(inputs).fit(X, X[:, 0] * np.abs(X[:, 1] - 0.4))
    sampled = model.predict(inputs.sample(2**14, random_state=1).numpy())
    assert model.moments().std.value == pytest.approx(sampled.std(), rel=0.15)
