"""The hand derivatives of the rough kernel, against autograd through the GPyTorch kernel."""

import pytest
import torch

import torchpce as tp
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.rough_gram import RoughGram

INPUTS = tp.Inputs([tp.Uniform(0, 1), 2.0, tp.Normal(), tp.LogNormal(mean=1, std=0.3)])


@pytest.mark.parametrize("bend, direction", [(False, False), (True, False), (False, True)])
def test_matrix_gradient_and_tangents(bend, direction):
    generator = torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    x = INPUTS.sample(9, random_state=0)
    kernel = RoughKernel(INPUTS, bend=bend, direction=direction)
    free = kernel.pooled_prior.centre + 0.5 * noise(kernel.pooled_prior.size)
    fast = RoughGram(kernel, x).at(free)
    plain = GermGram(kernel, x).at(free)
    torch.testing.assert_close(fast.matrix, kernel.at(free)(x).to_dense().detach())

    outer = noise(9, 9)
    torch.testing.assert_close(fast.pull_back(outer + outer.T, 0.7), plain.pull_back(outer + outer.T, 0.7))
    vectors = noise(9, 2)
    for ours, by_differences in zip(fast.tangents(vectors), plain.tangents(vectors), strict=True):
        torch.testing.assert_close(ours, by_differences, rtol=1e-3, atol=1e-4)
