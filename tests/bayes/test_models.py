from dataclasses import dataclass
from functools import partial

import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal, init_to_value

import torchpce as tp
from torchpce import bayes, solvers
from torchpce.bayes.lomax import Lomax


def data(n=30, terms=8, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((n, terms))
    return torch.tensor(design), torch.tensor(design[:, :3] @ [1, -0.5, 0.3] + 0.2 * rng.standard_normal(n))


def log_density(model, sites, *arguments):
    return poutine.trace(poutine.condition(model, sites)).get_trace(*arguments).log_prob_sum()


@pytest.mark.parametrize("terms", [12, 60])
def test_fast_laplace_ends_at_a_maximum_of_the_models_density(terms):
    design, y = data(terms=terms)
    found = solvers.bcs(design, y, noise=0.04, tolerance=1e-13, intercept=False)
    active = found.ridge > 0
    gamma = torch.where(active, 0.04 / found.ridge, 1e-14).requires_grad_()
    rate = 2 * (active.sum() - 1) / gamma.detach().sum()
    model = bayes.LaplaceModel(noise=0.04, intercept=None, collapsed=True)
    (slope,) = torch.autograd.grad(log_density(model, {"gamma": gamma, "rate": rate}, design, y), gamma)
    assert 3 <= active.sum() < terms
    assert (slope * gamma)[active].abs().max() < 1e-5
    assert (slope[~active] > 0).sum() <= 1  # A term at the margin would enter, raise λ, and leave again.
    mean = gamma * (design.T @ torch.linalg.solve(design * gamma @ design.T + 0.04 * torch.eye(30), y))
    torch.testing.assert_close(found.coefficients, mean.detach(), atol=1e-7, rtol=0)


@pytest.mark.parametrize("terms", [4, 40])
def test_densities_match_scipy(terms):
    (design, y), weights = data(terms=terms), torch.linspace(1, 2, 30, dtype=torch.float64)
    gamma, c = torch.linspace(0.1, 1, terms - 1, dtype=torch.float64), torch.full((terms,), 0.1, dtype=torch.float64)
    sites = {"gamma": gamma, "rate": y.new_tensor(3), "precision": y.new_tensor(20), "coefficients": c}
    stats, variances, noise = scipy.stats, np.r_[100, gamma], 0.05 / weights.numpy()
    prior = stats.expon(scale=2 / 3).logpdf(gamma).sum() + stats.gamma(0.005, scale=200).logpdf(3)
    prior += stats.gamma(0.01, scale=1e9).logpdf(20)
    full = stats.norm(0, variances**0.5).logpdf(c).sum() + stats.norm(design @ c, noise**0.5).logpdf(y).sum()
    collapsed = stats.multivariate_normal(cov=design.numpy() * variances @ design.numpy().T + np.diag(noise)).logpdf(y)
    for flag, expected in ((False, full), (True, collapsed)):
        found = log_density(bayes.LaplaceModel(collapsed=flag), sites, design, y, weights)
        assert float(found) == pytest.approx(prior + expected, rel=1e-10)


@dataclass(kw_only=True)
class Conjugate(bayes.SparseRegression):
    def variances(self, terms, runs, noise):
        return (4 * noise).expand(terms)


@pytest.mark.parametrize("run", [bayes.fit_svi, bayes.run_nuts])
def test_posterior_of_the_normal_gamma_model(run):
    design, y = data()
    covariance = torch.linalg.inv(design.T @ design + torch.eye(8) / 4)
    mean = covariance @ design.T @ y
    shape, rate = 2 + 15, 0.1 + float(y @ y - y @ design @ mean) / 2
    inferred = run(Conjugate(noise_prior=(2, 0.1), intercept=None), design, y, {"precision": y.new_tensor(10)})
    matrix, draws = inferred.coefficients(design, y, 8000, np.random.default_rng(0))
    torch.testing.assert_close(matrix @ y, mean)
    assert float(inferred.sites["precision"].mean()) == pytest.approx(shape / rate, rel=0.08)
    assert float(inferred.sites["precision"].std()) == pytest.approx(shape**0.5 / rate, rel=0.25)
    torch.testing.assert_close(draws.std(dim=0), (covariance.diagonal() * rate / (shape - 1)).sqrt(), rtol=0.07, atol=0)


@pytest.mark.parametrize("kind", [bayes.LaplaceModel, bayes.HorseshoeModel])
def test_a_users_own_svi(kind):
    (design, y), model = data(), kind(noise=0.04, intercept=None)
    with pyro.get_param_store().scope(), torch.random.fork_rng([]):
        torch.manual_seed(0)
        start = model.start(torch.ones(8).double(), 30, y.new_tensor(0.04)) | {"coefficients": torch.zeros(8).double()}
        guide = AutoNormal(model, init_loc_fn=init_to_value(values=start))
        svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
        for _ in range(200):
            svi.step(design, y)
        np.testing.assert_allclose(guide.median()["coefficients"], [1, -0.5, 0.3, 0, 0, 0, 0, 0], atol=0.15)


def test_inference_leaves_global_state_alone():
    with pyro.get_param_store().scope():
        pyro.param("mine", torch.ones(1))
        state = torch.get_rng_state()
        first, second = (bayes.fit_svi(bayes.HorseshoeModel(noise=0.04), *data(), steps=10) for _ in range(2))
        assert list(pyro.get_param_store().keys()) == ["mine"]
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.variances, second.variances)
    assert first.variances.dtype == torch.float64


def test_the_lomax_distribution_matches_scipy():
    ours = Lomax(torch.tensor(0.3).double(), torch.tensor(0.7).double())
    theirs = scipy.stats.lomax(0.7, scale=0.3)
    values = torch.logspace(-8, 8, 9, dtype=torch.float64)
    np.testing.assert_allclose(ours.log_prob(values), theirs.logpdf(values))
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert scipy.stats.kstest(ours.sample((2000,)), theirs.cdf).pvalue > 0.01


@pytest.mark.parametrize("terms", [4, 40])
@pytest.mark.parametrize("collapsed", [False, True])
@pytest.mark.parametrize("noise", [None, 0.04])
@pytest.mark.parametrize(
    "kind", [bayes.LaplaceModel, partial(bayes.LaplaceModel, shared_rate=False), bayes.HorseshoeModel]
)
def test_plates_give_the_densities_of_a_loop(kind, noise, collapsed, terms):
    design, y = data(terms=terms)
    model = kind(noise=noise, collapsed=collapsed)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert Predictive(model, num_samples=5, parallel=True)(design)["y"].shape == (5, 30)
        with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 3, dim=-1):
            prior = poutine.trace(model).get_trace(design, y)
            sites = {name: 0.5 + torch.rand_like(site["value"]) for name, site in prior.iter_stochastic_nodes()}
            trace = poutine.trace(poutine.condition(model, sites)).get_trace(design, y)
    trace.compute_log_prob()
    together = sum(trace.nodes[name]["log_prob"] for name in [*sites, "y"])
    assert together.shape == (2, 3)
    for index in np.ndindex(2, 3):
        alone = log_density(model, {name: values[index] for name, values in sites.items()}, design, y)
        torch.testing.assert_close(together[index], alone)


def test_svi_alone_is_near_fast_laplace_and_one_rate_gives_a_warning():
    problem = tp.problems.ishigami()
    X = problem.inputs.sample(60, random_state=0)
    fresh = problem.inputs.sample(2000, "mc", random_state=1)

    def error(**options):
        model = tp.BayesianPCE(problem.inputs, **options).fit(X, problem(X))
        return float((model.predict(fresh) - problem(fresh)).square().mean())

    fast = error()
    assert error(inference="svi", screen=False) < 3 * fast
    with pytest.warns(tp.FitWarning, match="shared_rate=False"):
        assert error(prior=bayes.LaplaceModel(), screen=False, steps=50) > 10 * fast
