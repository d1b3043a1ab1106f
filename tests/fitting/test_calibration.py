import numpy as np
import pandas
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine

import torchpce as tp

INPUTS = tp.Inputs({"slope": tp.Normal(1, 2), "load": tp.Uniform(0, 2)})
X = INPUTS.sample(12, random_state=0).numpy()
pytestmark = pytest.mark.filterwarnings("ignore:NUTS may have missed")  # The chains are short.


def linear(y=X[:, 0] * X[:, 1]):
    return tp.SparsePCE(INPUTS, solver="ols", degree=2).fit(X, y)


def test_linear_model_has_the_normal_posterior():
    loads, measured = np.array([0.5, 1.0, 1.0, 2.0]), np.array([0.9, 2.1, np.nan, 3.9])
    posterior = linear().calibrate(measured, 0.01**0.5, known={"load": loads}, draws=250, chains=1)
    precision = 1 / 4 + 5.25 / 0.01
    mean = (1 / 4 + np.nansum(loads * measured) / 0.01) / precision
    assert posterior.inputs["slope"].value == pytest.approx(mean, abs=0.25 * precision**-0.5)
    assert posterior.inputs["slope"].std == pytest.approx(precision**-0.5, rel=0.2)
    assert posterior.draws.shape == (250, 1)


def test_repeats_share_the_error_of_the_surrogate():
    model = linear(np.sin(X[:, 0]) + 3 * X[:, 0])
    problem = model.calibrate([1.0, 1.1, 0.7], 0.1, known={"load": [1, 1, 0.2]}, draws=10, chains=1).model
    trace = poutine.trace(poutine.condition(problem, {"scores": torch.tensor([-0.25]).double()})).get_trace()
    points, rows = [[0.5, 1], [0.5, 0.2]], [0, 0, 1]
    covariance = model.covariance(points)[rows][:, rows] + 0.01 * np.eye(3)
    expected = scipy.stats.multivariate_normal(model.predict(points)[rows], covariance).logpdf([1.0, 1.1, 0.7])
    assert covariance[0, 1] > 0.01  # More than the noise.
    assert float(trace.log_prob_sum()) == pytest.approx(expected + scipy.stats.norm.logpdf(-0.25))


def test_inferred_noise_and_named_outputs():
    model = linear(pandas.DataFrame({"force": X[:, 0] * X[:, 1], "twice": 2 * X[:, 0]}))
    measured = pandas.DataFrame({"twice": 3 + 0.2 * scipy.stats.norm.ppf(np.linspace(0.02, 0.98, 30))})
    posterior = model.calibrate(measured, dist.HalfNormal(1.0), known={"load": 1}, draws=40, chains=1)
    assert posterior.noise.value == pytest.approx(0.2, rel=0.25)
    assert posterior.inputs.value == pytest.approx([1.5], abs=0.02)
    assert "noise" in str(posterior)


def test_two_solutions_and_none_give_warnings():
    with pytest.warns(tp.FitWarning, match="Several solutions"):
        draws = linear((X[:, 0] - 1) ** 2).calibrate(4.0, 0.01, known={"load": 1}, draws=20).draws
    assert sorted({*draws[:, 0].round()}) == [-1, 3]
    with pytest.warns(tp.FitWarning, match="No inputs explain"):
        linear().calibrate([1.0, 5.0], 0.1, known={"load": 1}, draws=10, chains=1)


@pytest.mark.parametrize(
    ("measured", "noise", "known", "cause"),
    [
        ([[1, 2]], 0.1, None, r"shape \(experiments, 1\)"),
        ([np.nan], 0.1, None, "at least one value"),
        (pandas.DataFrame({"z": [1.0]}), 0.1, None, "No output 'z'"),
        (1, 0, None, "positive standard deviation"),
        (1, dist.Normal(0.0, 1.0), None, "on positive numbers"),
        (1, 0.1, {"lode": 1}, "Did you mean 'load'"),
        ([1, 2], 0.1, {"load": [1, 1, 1]}, "3 values of load, but there are 2"),
        (1, 0.1, {"load": 1, "slope": 1}, "nothing to calibrate"),
    ],
)
def test_bad_arguments(measured, noise, known, cause):
    with pytest.raises(ValueError, match=cause):
        linear().calibrate(measured, noise, known=known)
