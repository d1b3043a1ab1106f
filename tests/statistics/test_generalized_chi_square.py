import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.statistics import GeneralizedChiSquare

LEVELS = torch.tensor([1e-9, 1e-3, 0.025, 0.3, 0.5, 0.6, 0.975, 1 - 1e-6], dtype=torch.float64)


@pytest.mark.parametrize("freedom", [1, 2, 7, 300])
@pytest.mark.parametrize("shift", [1e-12, 0.5, 40.0, 1e6])
def test_equal_variances_give_the_noncentral_chi_square(freedom, shift):
    ones = torch.ones(freedom, dtype=torch.float64)
    law, oracle = GeneralizedChiSquare(3 * shift / freedom * ones, 3 * ones), scipy.stats.ncx2(freedom, shift, scale=3)
    assert (float(law.mean), float(law.variance)) == pytest.approx(oracle.stats())
    np.testing.assert_allclose(law.icdf(LEVELS), oracle.ppf(LEVELS), rtol=1e-6)
    np.testing.assert_allclose(law.cdf(torch.tensor(oracle.ppf(LEVELS))), LEVELS, rtol=1e-6)


def test_a_certain_vector():
    law = GeneralizedChiSquare.of(torch.tensor([3.0, 4.0]).double(), torch.zeros(2, 2).double())
    assert (law.icdf(0.1), law.cdf(24.0), law.cdf(26.0)) == (25, 0, 1)


def test_intervals_match_posterior_draws():
    inputs = tp.Inputs([tp.Uniform(0, 3), 2.0, tp.Normal()])
    X = inputs.sample(9, random_state=0).numpy()
    coefficients = tp.PCEGPR(inputs).fit(X, np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 2]).coefficients(7)
    squares = np.random.default_rng(0).multivariate_normal(*coefficients, 200_000) ** 2
    indices, partial = coefficients.basis.indices.numpy(), coefficients.partial_variances(0.9)
    for estimate, terms in (
        (coefficients.moments(0.9).variance, indices.any(axis=1)),
        (partial.total[2], indices[:, 2] > 0),
        (partial.first[0], (indices[:, 0] > 0) & (indices[:, 2] == 0)),
        (partial.total[1], indices[:, 1] > 0),
    ):
        draws = squares @ terms
        expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
        assert [estimate.value, estimate.std, estimate.low, estimate.high] == pytest.approx(expected, rel=0.015)
