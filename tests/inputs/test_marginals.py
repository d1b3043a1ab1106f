import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.stats as st
import torch
import torch.distributions as td

import torchpce as tp
from torchpce.polynomials import gauss_rule

LAWS = [
    (tp.Normal(40, 0.05), st.norm(40, 0.05)),
    (tp.Uniform(1, 2), st.uniform(1, 1)),
    (tp.LogNormal(mu=1, sigma=0.3), st.lognorm(0.3, scale=math.e)),
    (tp.LogUniform(1e-3, 10), st.loguniform(1e-3, 10)),
    (tp.Gumbel(loc=2, scale=3), st.gumbel_r(2, 3)),
    (tp.Weibull(shape=2.5, scale=4), st.weibull_min(2.5, scale=4)),
    (tp.Gamma(shape=3, rate=2), st.gamma(3, scale=0.5)),
    (tp.Beta(2, 5, 1, 3), st.beta(2, 5, 1, 2)),
    (tp.Exponential(rate=4), st.expon(scale=0.25)),
    (tp.Triangular(0, 1, 4), st.triang(0.25, 0, 4)),
    (tp.TruncatedNormal(1, 2, low=0), st.truncnorm(-0.5, np.inf, 1, 2)),
    (st.t(7), st.t(7)),
    (st.logistic(3, scale=2), st.logistic(3, 2)),
    (st.chi2(df=5), st.chi2(5)),
    (st.Normal(mu=2, sigma=3), st.norm(2, 3)),
    (st.Uniform(a=2, b=3), st.uniform(2, 1)),
    (td.Beta(2.0, 5.0), st.beta(2, 5)),
    (td.Gamma(3.0, 2.0), st.gamma(3, scale=0.5)),
    (td.Kumaraswamy(*torch.tensor([1.0, 3.0], dtype=torch.float64)), st.beta(1, 3)),
]


@pytest.mark.parametrize(("law", "twin"), LAWS, ids=[str(i) for i in range(len(LAWS))])
class TestEveryLaw:
    def test_polynomials_are_orthonormal_under_the_density(self, law, twin):
        basis = tp.Basis([law], 4)
        z, step = np.linspace(-8, 8, 8001, retstep=True)
        design = basis(np.where(z < 0, twin.ppf(st.norm.cdf(z)), twin.isf(st.norm.sf(z)))[:, None])
        np.testing.assert_allclose(design.T @ (design * st.norm.pdf(z)[:, None] * step), np.eye(5), atol=2e-5)

    def test_latin_hypercube_fills_every_stratum(self, law, twin):
        x = tp.Inputs([law]).sample(50, random_state=0)[:, 0].numpy()
        assert sorted((50 * twin.cdf(x)).astype(int)) == list(range(50))

    def test_normal_scores_and_their_inverse(self, law, twin):
        inputs, p = tp.Inputs([law], families="hermite"), np.linspace(1e-4, 1 - 1e-4, 37)[:, None]
        np.testing.assert_allclose(inputs.to_germ(twin.ppf(p)), st.norm.ppf(p), atol=1e-8)
        np.testing.assert_allclose(inputs.from_germ(st.norm.ppf(p)), twin.ppf(p), rtol=1e-7, atol=1e-9)

    def test_derivative_of_the_uniform_germ_is_the_density(self, law, twin):
        x = torch.tensor(twin.ppf([[0.01], [0.4], [0.99]]), requires_grad=True)
        pickle.loads(pickle.dumps(tp.Inputs([law], families="legendre"))).to_germ(x).sum().backward()
        np.testing.assert_allclose(x.grad / 2, twin.pdf(x.detach()), rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "log_cdf", "log_sf", "points"),
    [
        (tp.Gumbel(loc=0, scale=1), lambda x: -mpmath.exp(-x), None, [-6, -3, 10, 40, 600]),
        (tp.Weibull(shape=2, scale=1), None, lambda x: -(x**2), [1e-100, 1e-9, 7, 25]),
        (tp.Gamma(shape=3, scale=1), None, lambda x: mpmath.log1p(x + x * x / 2) - x, [1e-60, 1e-4, 50, 600]),
    ],
)
def test_scores_are_accurate_far_into_both_tails(law, log_cdf, log_sf, points):
    scores = tp.Inputs([law], families="hermite").to_germ(np.array(points, dtype=float)[:, None])[:, 0]
    with mpmath.workdps(400):
        for x, z in zip(map(mpmath.mpf, points), scores, strict=True):
            below = mpmath.exp(log_cdf(x)) if log_cdf else -mpmath.expm1(log_sf(x))
            assert abs(mpmath.ncdf(-abs(z)) / min(below, 1 - below) - 1) < 1e-7


@pytest.mark.parametrize("kind", [tp.LogNormal, tp.Gumbel, tp.Weibull, tp.Gamma])
def test_laws_by_moments(kind):
    law = kind(mean=500, std=270)
    mean = scipy.integrate.quad(law.icdf, 0, 1)[0]
    assert mean == pytest.approx(500, rel=1e-7)
    assert law.std == pytest.approx(270, rel=1e-12)


def test_lognormal_parameters():
    law = tp.LogNormal(mean=500, std=270)
    assert (law.mu, law.sigma) == pytest.approx((6.0867, 0.5058), abs=1e-4)


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: tp.LogNormal(mu=500, sigma=0.5), ValueError, "overflows.*mean="),
        (lambda: tp.LogNormal(mean=1, sigma=0.5), TypeError, "mean and std, or mu and sigma"),
        (lambda: tp.LogNormal(mean=-1, std=1), ValueError, "greater than 0"),
        (lambda: tp.Uniform(2, 1), ValueError, "low <= high"),
        (lambda: tp.Normal(0, -1), ValueError, "std must be at least 0"),
        (lambda: tp.Normal(math.nan, 1), ValueError, "finite"),
        (lambda: tp.Normal("1", 1), TypeError, "must be a number"),
        (lambda: tp.Triangular(0, 2, 1), ValueError, "mode"),
        (lambda: tp.Discrete([1, 2], [0.5, 0.2]), ValueError, "sum to 1"),
        (lambda: tp.Inputs({"a": st.norm(0, -1)}), ValueError, "a: .*not a valid distribution"),
        (lambda: tp.Inputs({"a": st.norm}), TypeError, "not frozen"),
        (lambda: tp.Inputs({"a": (0, 1)}), TypeError, "a: Expected a marginal"),
        (lambda: tp.Inputs([td.Normal(torch.zeros(2), 1)]), ValueError, "several numbers"),
        (lambda: tp.Inputs([st.t(3)], families="native").families, ValueError, "too heavy"),
    ],
)
def test_impossible_distributions(build, error, cause):
    with pytest.raises(error, match=cause):
        build()


@pytest.mark.parametrize("law", [tp.Uniform(3, 3), tp.Normal(3, 0), tp.Gumbel(mean=3, std=0), tp.Constant(3), 3])
def test_fixed_inputs_stay_in_the_sample(law):
    inputs = tp.Inputs([law, tp.Normal()])
    assert (inputs.sample(5, random_state=0)[:, 0] == 3).all()
    assert inputs.max_degrees[0] == 0


@pytest.mark.parametrize(
    "law", [tp.Discrete([0, 1]), st.bernoulli(0.5), td.Bernoulli(0.5), td.Categorical(torch.ones(2))]
)
def test_two_valued_input(law):
    inputs = tp.Inputs([law])
    assert inputs.from_germ(gauss_rule(inputs.families[0], 2)[0][:, None]).tolist() == [[0], [1]]
    assert len(tp.Basis(inputs, 5)) == 2


@pytest.mark.parametrize("law", [st.poisson(4), st.binom(12, 0.3), st.randint(1, 7), st.geom(0.2)])
def test_discrete_polynomials_are_orthonormal(law):
    values = np.arange(2000.0)
    design = tp.Basis([law], 5)(values[:, None])
    np.testing.assert_allclose(design.T @ (design * law.pmf(values)[:, None]), np.eye(6), atol=1e-9)


def test_empirical_law_follows_its_sample():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(-3, 1, 1000), rng.normal(4, 0.5, 1000)])
    inputs = tp.Inputs([tp.Empirical(values)])
    sample = inputs.sample(2**15, "sobol", random_state=0).numpy()
    assert st.ks_2samp(sample[:, 0], values).statistic < 0.004
    design = tp.Basis(inputs, 3)(sample)
    np.testing.assert_allclose(design.T @ design / len(design), np.eye(4), atol=0.01)
