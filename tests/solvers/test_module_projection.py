import math

import pytest
import torch
from torch import nn

import torchpce as tp


def test_ishigami():
    problem = tp.problems.ishigami()
    expansion = tp.project_module(problem, problem.inputs, points=2048)
    assert tp.statistics.sobol(expansion).total.value.tolist() == pytest.approx(problem.exact.total, abs=1e-4)


def test_a_network_in_its_own_dtype_and_mode(device):
    network = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Dropout(), nn.Flatten(0))
    network[0].weight.data = torch.tensor([[1.0, 3.0]])
    expansion = tp.project_module(network.to(device), [tp.Normal(2, 1), tp.Normal()], points=64)
    assert [expansion.mean().item(), expansion.variance().item()] == pytest.approx([2, 10], rel=1e-5)
    assert expansion.coefficients.device == device
    assert network.training and network[1].training


def test_statistics_are_differentiable_in_the_weights():
    network, inputs = nn.Linear(2, 1), [tp.Normal(0, 2), tp.Normal()]
    for expansion in (
        tp.project_module(network, inputs, points=64, differentiable=True),
        tp.project(network, inputs, 1),
    ):
        (gradient,) = torch.autograd.grad(expansion.variance().sum(), network.weight)
        torch.testing.assert_close(gradient, network.weight.detach() * torch.tensor([8, 2]))


def test_a_kink_and_an_interaction_without_main_effects():
    expansion = tp.project_module(
        lambda x: torch.stack([x[:, 0].relu(), x.prod(dim=1)], 1), [tp.Normal()] * 3, points=1024
    )
    assert expansion.variance().tolist() == pytest.approx([0.5 - 0.5 / math.pi, 1], rel=0.02)


def test_a_poor_projection_warns_and_a_failed_one_raises():
    with pytest.warns(tp.FitWarning, match="misses"):
        tp.project_module(lambda x: (40 * x.sum(dim=1)).sin(), [tp.Normal()] * 2, points=256)
    with pytest.raises(ValueError, match=r"NaN or infinity at \[-"):
        tp.project_module(torch.log, [tp.Normal()], points=64)
