import math

import numpy as np
import pytest
import scipy.special

import torchpce as tp
from torchpce import statistics

CHI = tp.project(lambda x: x.square().sum(dim=1), tp.Inputs([tp.Normal()] * 5), 2).requires_grad_(False)


def test_fractional_moments_of_a_chi_square():
    orders = np.array([-0.5, 0, 0.5, 1.3, 2.5, 3, 4.5])
    truth = 2**orders * scipy.special.gamma(2.5 + orders) / math.gamma(2.5)
    np.testing.assert_allclose(statistics.fractional_moments(CHI, orders), truth, rtol=2e-4)
    np.testing.assert_allclose(statistics.fractional_moments(CHI, [1.2, 1.8], "holder"), [5**1.2, 35**0.9])
    with pytest.raises(ValueError, match="order -3 does not exist"):
        statistics.fractional_moments(CHI, -3)


def test_fractional_moments_of_a_signed_output():
    normal = tp.project(lambda x: x[:, 0], tp.Inputs([tp.Normal()]), 1).requires_grad_(False)
    assert float(statistics.fractional_moments(normal, 1)) == pytest.approx((2 / math.pi) ** 0.5, rel=1e-5)
    with pytest.raises(ValueError, match="does not exist"):
        statistics.fractional_moments(normal, -1)
