from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO

import torchpce as tp

FIXTURES = Path(__file__).parents[1] / "promises" / "fixtures"
INPUTS = tp.Inputs([tp.Uniform(-1, 1)] * 3)
X = INPUTS.sample(30, random_state=0).numpy()
Y = 1 + 2 * X[:, 0] - X[:, 1] * X[:, 2] + 0.05 * np.random.default_rng(0).standard_normal(30)
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The chains are short.


@dataclass(kw_only=True)
class Plated(tp.bayes.SparseRegression):
    """A user's prior, with a plate of its own."""

    def variances(self, terms, runs, noise):
        with pyro.plate("terms", terms, dim=-1):
            return pyro.sample("spread", dist.HalfNormal(noise.new_ones(()))) ** 2


OPTIONS = {
    "default": {},
    "fast, unscreened": {"screen": False},
    "svi, unscreened": {"inference": "svi", "screen": False, "steps": 30},
    "nuts": {"inference": "nuts", "steps": 10},
    "horseshoe": {"prior": "horseshoe", "steps": 30},
    "instance": {"prior": tp.bayes.LaplaceModel(shared_rate=False), "steps": 30},
}


@cache
def fitted(name):
    return tp.BayesianPCE(INPUTS, degree=2, q_norm=1, **OPTIONS[name]).fit(X, Y)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def loss(model, guide, arguments, particles=4):
    torch.manual_seed(0)
    elbo = Trace_ELBO(num_particles=particles, vectorize_particles=True, max_plate_nesting=0)
    return elbo.loss(model, guide, *arguments)


@pytest.mark.parametrize("name", OPTIONS)
def test_predictive_gives_the_fits_predictions(name):
    fit = fitted(name)
    points = INPUTS.sample(5, random_state=1)
    design = fit.expansion_.basis(points)
    draws = Predictive(fit.model_, guide=fit.guide_, num_samples=4000, parallel=True)(design)["y"]
    draws = Y.mean() + Y.std() * draws.reshape(4000, 5).numpy()
    mean, std = fit.predict(points.numpy(), return_std=True)
    assert np.abs((draws.mean(axis=0) - mean) / std).max() < 0.1
    if name != "fast, unscreened":
        assert draws.std(axis=0) == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saved_fit_has_the_same_elbo(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "model.pt")
    loaded = tp.load(tmp_path / "model.pt")
    before = loss(fit.model_, fit.guide_, fit.model_args_)
    assert loaded.model_ == fit.model_
    assert loss(loaded.model_, loaded.guide_, loaded.model_args_) == pytest.approx(before)


def test_the_elbo_of_a_default_fit_is_just_below_the_exact_evidence():
    fit = fitted("default")
    sites = fit.guide_()
    collapsed = tp.bayes.LaplaceModel(noise=fit.model_.noise, collapsed=True)
    likelihood = float(poutine.trace(poutine.condition(collapsed, sites)).get_trace(*fit.model_args_).log_prob_sum())
    assert -0.05 < likelihood + loss(fit.model_, fit.guide_, fit.model_args_, particles=2000) < 0.5


@pytest.mark.parametrize("file", ["bayesian-1.pt", "models-0.1.0/bayesian.pt"])
def test_an_old_file_has_a_guide(file):
    fit = tp.load(FIXTURES / file)
    model, guide, (design, y) = (
        each[0] if isinstance(each, list) else each for each in (fit.model_, fit.guide_, fit.model_args_)
    )
    assert np.isfinite(loss(model, guide, (design, y)))
    draws = Predictive(model, guide=guide, num_samples=4000, parallel=True)(design)["y"]
    runs, outputs = fit.runs_
    outputs = np.asarray(outputs).reshape(len(y), -1)[:, 0]
    predicted = np.asarray(fit.predict(runs)).reshape(len(y), -1)[:, 0]
    assert draws.mean(dim=0).numpy() == pytest.approx((predicted - outputs.mean()) / outputs.std(), abs=0.03)


def test_a_users_prior_keeps_its_plates_and_must_be_given_again_after_loading(tmp_path):
    fit = tp.BayesianPCE(INPUTS, degree=2, q_norm=1, prior=Plated(), steps=10).fit(X, Y)
    assert np.isfinite(Trace_ELBO().loss(fit.model_, fit.guide_, *fit.model_args_))
    fit.save(tmp_path / "model.pt")
    loaded = tp.load(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="Give it again with set_params"):
        loaded.guide_()
    assert set(loaded.set_params(prior=Plated()).guide_()) == {"precision", "spread", "coefficients"}


def test_exact_constant_and_featureless_outputs():
    outputs = np.c_[X[:, 0], np.ones(30), np.random.default_rng(1).standard_normal(30)]
    fit = tp.BayesianPCE(INPUTS, degree=1, q_norm=1).fit(X, outputs)
    assert fit.guide_[1] is None
    for column in (0, 2):
        assert np.isfinite(loss(fit.model_[column], fit.guide_[column], fit.model_args_[column]))
