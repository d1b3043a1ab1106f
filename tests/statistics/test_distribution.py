import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce import statistics

CHI = tp.project(lambda x: x.square().sum(dim=1), tp.Inputs([tp.Normal()] * 5), 2).requires_grad_(False)
LEVELS = np.linspace(0.001, 0.999, 300)


def linear(law, sign=1):
    return tp.project(lambda x: sign * x[:, 0], tp.Inputs([law]), 1).requires_grad_(False)


@pytest.mark.parametrize("moments", ["sampling", "holder"])
@pytest.mark.parametrize(
    ("expansion", "truth", "limit"),
    [
        (CHI, scipy.stats.chi2(5), 0.015),
        (linear(tp.Normal(50, 12**0.5)), scipy.stats.norm(50, 12**0.5), 0.003),
        (linear(scipy.stats.gumbel_r(10, 2)), scipy.stats.gumbel_r(10, 2), 0.005),
        (linear(scipy.stats.gumbel_r(), -1), scipy.stats.gumbel_l(), 0.005),
    ],
    ids=["chi-square", "normal", "gumbel", "either sign"],
)
def test_fitted_mixture(expansion, truth, limit, moments):
    law = statistics.distribution(expansion, "fractional", moments=moments)
    assert np.abs(law.cdf(truth.ppf(LEVELS)) - LEVELS).max() < limit
    assert np.abs(law.pdf(truth.ppf(LEVELS)) - truth.pdf(truth.ppf(LEVELS))).max() < 0.1 * truth.pdf(truth.median())


def test_sampled_law():
    law, truth = statistics.distribution(CHI), scipy.stats.chi2(5)
    y = truth.ppf(LEVELS)
    np.testing.assert_allclose(law.cdf(y), LEVELS, atol=1e-3)
    np.testing.assert_allclose(law.icdf(LEVELS), y, rtol=0.02)
    np.testing.assert_allclose(law.pdf(y), truth.pdf(y), atol=0.008)
    assert isinstance(law.cdf(torch.tensor(3.0)), torch.Tensor)


def test_gram_charlier():
    truth, z = scipy.stats.gamma(100), np.linspace(-2, 3, 50)
    law = statistics.distribution(linear(truth), "gram-charlier")
    expected = scipy.stats.norm.pdf(z) * (1 + 0.2 / 6 * (z**3 - 3 * z) + 0.06 / 24 * (z**4 - 6 * z**2 + 3)) / 10
    np.testing.assert_allclose(law.pdf(100 + 10 * z), expected, rtol=1e-4)
    np.testing.assert_allclose(law.icdf(LEVELS), truth.ppf(LEVELS), rtol=0.006)


@pytest.mark.parametrize("method", ["fractional", "gram-charlier"])
def test_a_poor_fit_warns(method):
    steps = tp.project(lambda x: x[:, 0] + x[:, 1], tp.Inputs([tp.Discrete([0, 5, 20]), tp.Normal()]), 1)
    with pytest.warns(tp.FitWarning, match="misses the output"):
        statistics.distribution(steps, method)
