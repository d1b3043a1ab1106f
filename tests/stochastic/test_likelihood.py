"""The modules' fast likelihoods against their plain forms."""

import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce.stochastic import LambdaExpansion

PROBLEM = tp.problems.brownian_motion()
X = PROBLEM.inputs.sample(20, random_state=0)
Y = PROBLEM(X, random_state=0)
WEIGHTS = torch.linspace(0.5, 1.5, 20, dtype=torch.float64)
SIGMA = 0.3
SINGLE_PRECISION = {"rtol": 1e-3, "atol": 1e-2, "check_dtype": False}
# The Hessian is summed one way for many polynomials of the inputs, and another for few.
TERMS = {"normal": {"degree": 2}, "uniform": {"indices": [[i, 0, k] for i in (0, 1) for k in range(3)]}}


@pytest.fixture(params=TERMS)
def module(request):
    return tp.StochasticExpansion(PROBLEM.inputs, sigma=SIGMA, latent=request.param, **TERMS[request.param])


def near_the_start(module, count):
    noise = np.random.default_rng(0).standard_normal((count, len(module.coefficients)))
    return module.coefficients.detach() + 0.05 * torch.from_numpy(noise)


def plain_log_prob(module, coefficients):
    return torch.func.functional_call(module, {"coefficients": coefficients}, X).log_prob(Y)


def test_closed_forms_match_autograd_on_log_prob(module):
    batch = near_the_start(module, 1)
    coefficients = batch[0].clone().requires_grad_()
    precision = torch.linspace(1, 2, len(coefficients), dtype=torch.float64)

    def loss(c):
        return precision @ c.square() / 2 - WEIGHTS @ plain_log_prob(module, c)

    def gradient(c):
        return torch.autograd.grad(loss(c), c)[0]

    assert torch.autograd.gradcheck(loss, coefficients)
    steps = 1e-5 * torch.eye(len(coefficients), dtype=torch.float64)
    hessian = torch.stack([gradient(coefficients + step) - gradient(coefficients - step) for step in steps]) / 2e-5
    scores = torch.autograd.functional.jacobian(lambda c: plain_log_prob(module, c), coefficients)

    likelihood = module.batch_likelihood(X, Y, WEIGHTS)
    rule = likelihood.rule(batch, SIGMA, gap=0.5, ignored=1e-9)
    losses, gradients = likelihood.loss(batch, SIGMA, rule, precision)
    hessians, _ = likelihood.hessian(batch, SIGMA, rule, precision)
    constant = WEIGHTS.sum() * np.log(SIGMA * np.sqrt(2 * np.pi))
    information = likelihood.information(batch, SIGMA, rule)
    torch.testing.assert_close(losses[0] + constant, loss(coefficients).detach(), **SINGLE_PRECISION)
    torch.testing.assert_close(gradients[0], gradient(coefficients), **SINGLE_PRECISION)
    torch.testing.assert_close(hessians[0], hessian, **SINGLE_PRECISION)
    torch.testing.assert_close(information[0], (scores.T * WEIGHTS) @ scores, **SINGLE_PRECISION)


def test_folds_of_unequal_size_match_log_prob_on_their_runs(module):
    folds = [torch.arange(13), torch.arange(13, 20)]
    batch = near_the_start(module, 2)
    likelihood = module.batch_likelihood(X, Y, WEIGHTS).on(folds)
    found = (likelihood.log_densities(batch, SIGMA) * likelihood.weights).sum(dim=1)
    expected = [WEIGHTS[rows] @ plain_log_prob(module, c)[rows] for rows, c in zip(folds, batch, strict=True)]
    torch.testing.assert_close(found, torch.stack(expected), **SINGLE_PRECISION)


def test_lambda_slopes_match_autograd_on_the_module():
    basis = tp.Basis(PROBLEM.inputs, 1)
    module = LambdaExpansion(basis, [[1.0, 1.8, 0.1, -0.1], [0.05, 0.1, 0.02, 0.0], [0.0, -0.3, 0.0, 0.03]])
    plain = module.soft_log_prob(X, Y)
    (gradient,) = torch.autograd.grad(plain.sum(), module.expansion.coefficients)
    log_densities, slopes = module.soft_log_prob_and_slopes(basis(X), Y)
    torch.testing.assert_close(plain, module.log_prob(X, Y))
    torch.testing.assert_close(log_densities, plain.detach())
    torch.testing.assert_close(basis(X).T @ slopes, gradient)
