import math

import numpy as np

import torchpce as tp
from torchpce import statistics


def test_derivative_measures():
    inputs = tp.Inputs([tp.Uniform(0, 2), tp.Normal(1, 3), tp.Discrete([0, 1]), 4.0])
    expansion = tp.project(lambda x: x[:, 0] ** 2 + 2 * x[:, 1] + x[:, 2], inputs, 2)
    found, variance = statistics.derivative_measures(expansion), 64 / 45 + 36 + 0.25
    np.testing.assert_allclose(found.mean_square.value, [16 / 3, 4, np.nan, 0], rtol=1e-3)
    np.testing.assert_allclose(found.mean_absolute.value, [2, 2, np.nan, 0], rtol=1e-3)
    np.testing.assert_allclose(found.bound.value * variance, [64 / 3 / math.pi**2, 36, np.nan, 0], rtol=1e-3)
    assert "mean_absolute" in str(found)
