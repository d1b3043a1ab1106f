"""``module_`` and ``expansion_error_``."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel

import torchpce as tp

INPUTS = tp.Inputs({"load": tp.Uniform(1, 2), "gap": tp.Normal(0, 1)})
X = INPUTS.sample(30, random_state=0)
Y = (X[:, 0] - 1.4).abs() + X[:, 1].sin()
POINTS = INPUTS.sample(6, random_state=1).view(2, 3, 2)
FITS = {
    "sparse": lambda: tp.SparsePCE(INPUTS, degree=3).fit(X, Y),
    "series": lambda: tp.PCEGPR(INPUTS).fit(X, Y.clone().requires_grad_()),
    "complex": lambda: tp.PCEGPR(INPUTS).fit(X, torch.stack([Y * (1 + 2j), 0 * Y + 3], dim=1)),
    "own kernel": lambda: tp.PCEGPR(INPUTS, covar_module=RQKernel(ard_num_dims=2)).fit(X, Y),
    "kriging": lambda: tp.PCKriging(INPUTS, degree=1, correlation="matern52").fit(X, Y),
}


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return FITS[request.param]()


def test_the_module_is_the_predictor(model):
    module = pickle.loads(pickle.dumps(model.module_))
    torch.testing.assert_close(module(POINTS), model.predict(POINTS), rtol=1e-10, atol=1e-10)
    assert isinstance(module(POINTS.numpy()), np.ndarray)
    assert module(POINTS[0, 0]).shape == model.predict(POINTS).shape[2:]
    assert torch.autograd.gradcheck(module, POINTS.clone().requires_grad_(), eps=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="one column for each"):
        module(POINTS[..., :1])


def test_inside_a_network_in_single_precision(model):
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), copy.deepcopy(model.module_)).float()
    network[0].load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    y = network(POINTS.float())
    assert y.real.dtype == torch.float32
    torch.testing.assert_close(y, model.predict(POINTS), rtol=1e-4, atol=1e-4, check_dtype=False)
    y.abs().sum().backward()
    assert network[0].bias.grad.abs().min() > 0
    torch.testing.assert_close(network.double()(POINTS), model.predict(POINTS), rtol=1e-5, atol=1e-5)


def test_on_a_device(model, device):
    y = copy.deepcopy(model.module_).to(device)(POINTS.to(device))
    assert y.device == device
    torch.testing.assert_close(y.cpu(), model.predict(POINTS), rtol=1e-6, atol=1e-6)


def test_the_module_outlives_a_refit_and_works_in_torch_func():
    model = tp.PCEGPR(INPUTS).fit(X, Y)
    module = model.module_
    points = POINTS[0].clone().requires_grad_()
    before = model.predict(points)
    (slopes,) = torch.autograd.grad(before.sum(), points)
    model.fit(X, -Y)
    torch.testing.assert_close(module(points), before)
    torch.testing.assert_close(torch.func.vmap(torch.func.jacrev(module))(POINTS[0]), slopes)
    assert model.module_ is not module


@pytest.mark.parametrize(
    "blank",
    [tp.SparsePCE(INPUTS, degree=3), tp.BayesianPCE(INPUTS, degree=3), tp.PCEGPR(INPUTS, max_exact_runs=25)],
)
def test_a_polynomial_is_its_expansion(blank):
    model = blank.fit(X, Y)
    assert isinstance(model.module_, tp.Expansion)
    assert model.module_ is not model.expansion_
    torch.testing.assert_close(model.module_(POINTS), model.predict(POINTS))
    assert model.expansion_error_ == 0


def test_expansion_error_matches_random_points():
    y = np.column_stack([Y, np.full(30, 7.0)])
    model = tp.PCEGPR(INPUTS, covar_module=MaternKernel(nu=0.5, ard_num_dims=2)).fit(X.numpy(), y)
    x = INPUTS.sample(40_000, "mc", random_state=2).numpy()
    predicted = model.predict(x)[:, 0]
    expected = np.mean((model.expansion_(x)[:, 0] - predicted) ** 2) / predicted.var()
    assert model.expansion_error_ == pytest.approx([expected, 0], rel=0.3)
