import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce import statistics

CHI = tp.project(lambda x: x.square().sum(dim=1), tp.Inputs([tp.Normal()] * 5), 2).requires_grad_(False)


def test_far_tails():
    truth, levels = scipy.stats.chi2(5), np.array([0.7, 1e-2, 1e-6, 1e-9])
    found = statistics.exceedance(CHI, truth.isf(levels), 0.999)
    np.testing.assert_allclose(found.value, levels, rtol=0.15)
    assert ((found.low.numpy() < levels) & (levels < found.high.numpy())).all()
    assert float(statistics.exceedance(CHI, truth.ppf(1e-6), below=True)) == pytest.approx(1e-6, rel=0.15)
    levels = [1e-6, 0.5, 1 - 1e-6]
    np.testing.assert_allclose(statistics.quantile(CHI, levels).value, truth.ppf(levels), rtol=0.04)


def test_tails_of_discrete_and_bounded_outputs():
    dice = tp.project(lambda x: x.sum(dim=1), tp.Inputs([scipy.stats.randint(1, 7)] * 5), 1)
    assert statistics.exceedance(dice, [29.5, 30.5, 4]).value.tolist() == [pytest.approx(6**-5, rel=0.15), 0, 1]
    with pytest.raises(ValueError, match="between 0 and 1"):
        statistics.quantile(dice, 1)


@pytest.mark.parametrize("kind", ["function", "a basis for each output"])
def test_each_of_many_outputs_has_its_own_tail(kind):
    inputs = tp.Inputs([tp.Normal(0, 1), tp.Normal(0, 1)])
    slopes = torch.linspace(0.6, 2, 70 if kind == "function" else 20, dtype=torch.float64)

    def function(x):
        return x[:, torch.arange(len(slopes)) % 2] * slopes

    X = inputs.sample(30, random_state=0)
    if kind == "function":
        model = tp.from_function(function, inputs)
    else:
        model = tp.SparsePCE(inputs, solver="lars", degree=2).fit(X, function(X) + 1e-4 * (9 * X[:, :1]).sin())
    found = model.exceedance(2.0)
    truth = torch.special.ndtr(-2 / slopes)
    for each in (found.value, found.low, found.high):
        np.testing.assert_allclose(each, truth, rtol=0.25)
