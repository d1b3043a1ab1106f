"""SciPy's newer random variables, and distributions that only look like SciPy's."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import torchpce as tp

DENSITY = stats.norm.pdf
#: How to make each, and its mean in closed form.
VARIABLES = {
    "truncated": (lambda: stats.truncate(stats.Normal(), 0, 2), (DENSITY(0) - DENSITY(2)) / (stats.norm.cdf(2) - 0.5)),
    "exponentiated": (lambda: stats.exp(stats.Normal(mu=1, sigma=0.2)), math.exp(1.02)),
    "folded": (lambda: stats.abs(stats.Normal()), math.sqrt(2 / math.pi)),
    "ordered": (lambda: stats.order_statistic(stats.Normal(), r=2, n=2), 1 / math.sqrt(math.pi)),
    "scaled": (lambda: 2 * stats.Normal(mu=5, sigma=3) + 1, 11),
    "mixed": (lambda: stats.Mixture([stats.Normal(mu=1, sigma=1), stats.Normal(mu=3, sigma=1)]), 2),
}


@pytest.mark.parametrize("name", VARIABLES)
def test_a_random_variable_has_its_mean_also_after_a_copy(name):
    make, mean = VARIABLES[name]
    inputs = tp.Inputs([make()])
    X = inputs.sample(30, random_state=0)
    model = tp.SparsePCE(inputs, solver="ols", degree=5).fit(X, X[:, 0])
    assert float(model.moments().mean) == pytest.approx(mean, rel=0.01)
    copies = [tp.Inputs(copy.deepcopy([make()]))]
    if name != "exponentiated":  # SciPy makes it from a lambda.
        copies.append(pickle.loads(pickle.dumps(inputs)))
    for each in copies:
        np.testing.assert_allclose(each.sample(30, random_state=0), X)


def test_a_copied_normal_variable_keeps_its_parameters():
    assert tp.Inputs(pickle.loads(pickle.dumps([stats.Normal(mu=5, sigma=3)])))[0] == tp.Normal(5, 3)


def test_a_namesake_of_scipys_gets_polynomials_of_its_own():
    class Wedge(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

        def _cdf(self, x):
            return x**2

        def _ppf(self, p):
            return p**0.5

    inputs = tp.Inputs([Wedge(a=0, b=1, name="gamma")()])
    X = inputs.sample(10, random_state=0)
    assert float(tp.SparsePCE(inputs, degree=2, q_norm=1).fit(X, X[:, 0] ** 2).moments().mean) == pytest.approx(0.5)


def test_a_discrete_distribution_may_be_shifted_by_a_fraction():
    marginal = tp.Inputs([stats.binom(5, 0.5, loc=0.1)])[0]
    assert (marginal.mean, marginal.std) == pytest.approx((2.6, 1.25**0.5))
    assert marginal.support == pytest.approx((0.1, 5.1))
