import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce.stochastic import LambdaExpansion
from torchpce.stochastic.functions import LambdaFunctions

BASIS = tp.Basis(tp.Inputs([tp.Uniform(-1, 1)]), 1)


@pytest.mark.parametrize("of", ["output", "mean", "variance"])
def test_a_draw_of_a_lambda_model_moves_its_projection_as_a_new_mode_would(of):
    mode = torch.tensor([[1.0, 0.5, 0.2, -0.1], [0.3, 0.2, 0.02, 0.03]], dtype=torch.float64)
    draw = mode + 1e-6 * torch.from_numpy(np.random.default_rng(0).standard_normal(mode.shape))
    with torch.inference_mode():
        posterior = LambdaFunctions(BASIS, torch.stack([mode, draw])).posterior(of)
    exact = LambdaFunctions(BASIS, torch.stack([draw, draw])).posterior(of).mean
    (batch,) = posterior.draws()
    torch.testing.assert_close(batch.coefficients[0] - posterior.mean, exact - posterior.mean, rtol=1e-3, atol=1e-9)


def test_the_projected_variance_is_that_of_the_module():
    module = LambdaExpansion(BASIS, [[1.0, 0.5, 0.2, -0.1], [0.3, 0.2, 0.02, 0.03]]).requires_grad_(False)
    posterior = LambdaFunctions(BASIS, module.expansion.coefficients.expand(2, -1, -1)).posterior("variance")
    x = torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]
    torch.testing.assert_close(posterior.basis(x) @ posterior.mean[:, 0], module(x).variance, rtol=1e-4, atol=0)
