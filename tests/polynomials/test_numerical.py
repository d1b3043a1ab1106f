import numpy as np
import pytest
import scipy.stats
import torch

from torchpce.polynomials import NumericalFamily, gauss_rule


def test_numerical_family_of_a_poisson_distribution_is_charliers():
    values = np.arange(150)
    a, b = NumericalFamily(values, scipy.stats.poisson(3).pmf(values)).recurrence(8)
    np.testing.assert_allclose(a, np.arange(9) + 3, rtol=1e-12)
    np.testing.assert_allclose(b**2, 3 * np.arange(1, 9), rtol=1e-12)


def test_two_values_give_degree_one():
    family = NumericalFamily([0, 1], [0.5, 0.5])
    np.testing.assert_allclose(gauss_rule(family, 2), [[0, 1], [0.5, 0.5]], atol=1e-15)
    with pytest.raises(ValueError, match="up to degree 1"):
        family(torch.zeros(1), 2)
