import pytest

import torchpce as tp
from torchpce import statistics


def test_on_a_device(device):
    there = tp.project(lambda x: (x[:, 0] + 3) ** 2, tp.Inputs([tp.Uniform(0, 1)]), 2).requires_grad_(False)
    expected, there = statistics.moments(there).skewness.value, there.to(device)
    found = [
        statistics.moments(there).skewness.value,
        statistics.shapley(there).value,
        statistics.fractional_moments(there, 0.5),
    ]
    found += [statistics.exceedance(there, 3.95**2).value, statistics.distribution(there).cdf(found[0] * 0 + 12.25)]
    assert all(value.device == device for value in found)
    assert [value.item() for value in found] == pytest.approx([float(expected), 1, 3.5, 0.05, 0.5], rel=0.03)
