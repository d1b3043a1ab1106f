import math
from itertools import permutations

import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce import statistics


def test_shapley_effects_of_ishigami():
    problem = tp.problems.ishigami()
    found = statistics.shapley(tp.project(problem, problem.inputs, 20, method="tensor"))
    np.testing.assert_allclose(found.value.detach(), (problem.exact.first + problem.exact.total) / 2, atol=1e-10)


def linear_effects(weights, correlation):
    d, effects = len(weights), np.zeros(len(weights))
    for order in map(list, permutations(range(d))):
        effects[order] += (np.linalg.cholesky(correlation[np.ix_(order, order)]).T @ weights[order]) ** 2
    return effects / math.factorial(d)


@pytest.mark.parametrize(("idle", "tolerance"), [(0, 1e-10), (8, 0.005)], ids=["exact", "sampled"])
def test_shapley_effects_of_correlated_normal_inputs(idle, tolerance):
    weights, correlation = np.array([1, -2, 0.5, 0, 1]), np.eye(5 + idle)
    correlation[:4, :4] = [[1, 0.5, -0.3, 0.7], [0.5, 1, 0, 0.4], [-0.3, 0, 1, 0], [0.7, 0.4, 0, 1]]
    expansion = tp.project(
        lambda x: x[:, :5] @ torch.tensor(weights), tp.Inputs([tp.Normal()] * (5 + idle), correlation), 1
    )
    found, truth = statistics.shapley(expansion), linear_effects(weights, correlation[:5, :5])
    np.testing.assert_allclose(found.value.detach(), np.pad(truth / truth.sum(), (0, idle)), atol=tolerance)
    assert (found.std is None) == (idle == 0)
