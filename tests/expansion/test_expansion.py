import copy

import numpy as np
import pytest
import torch
from numpy.polynomial import hermite_e, legendre

import torchpce as tp
from torchpce.core import chunked

INPUTS = tp.Inputs({"a": tp.Normal(2, 3), "fixed": 5, "b": tp.Uniform(1, 5), "c": tp.LogNormal(mu=0, sigma=0.5)})


def random_expansion(inputs=INPUTS, degree=3, shape=()):
    basis = tp.Basis(inputs, degree)
    return tp.Expansion(basis, np.random.default_rng(0).standard_normal((len(basis), *shape)))


def test_design_matrix_matches_numpy():
    X, basis = INPUTS.sample(7, random_state=0).numpy(), tp.Basis(INPUTS, 3)
    norms = np.sqrt([1, 1, 2, 6])
    a, c = (hermite_e.hermevander(z, 3) / norms for z in ((X[:, 0] - 2) / 3, np.log(X[:, 3]) / 0.5))
    b = legendre.legvander((X[:, 2] - 3) / 2, 3) * np.sqrt([1, 3, 5, 7])
    i, fixed, j, k = basis.indices.numpy().T
    assert len(basis) == 20
    assert not fixed.any()
    np.testing.assert_allclose(basis(X), a[:, i] * b[:, j] * c[:, k], rtol=1e-13, atol=1e-14)


def test_narrow_law_far_from_zero():
    basis = tp.Basis([tp.Normal(40, 0.05)], 12)
    X = np.linspace(39.8, 40.2, 60)[:, None]
    expansion = tp.Expansion(basis, np.linalg.lstsq(basis(X), X[:, 0], rcond=None)[0])
    assert (expansion.mean().item(), expansion.std().item()) == pytest.approx((40, 0.05), rel=1e-9)


def test_shapes_and_kinds():
    expansion, X = random_expansion(shape=(2,)), INPUTS.sample(12, random_state=0)
    assert expansion(X.view(3, 4, 4)).shape == (3, 4, 2)
    assert expansion(X[0]).shape == (2,)
    assert expansion(X[:0]).shape == (0, 2)
    assert isinstance(expansion(X.numpy()), np.ndarray)
    single = copy.deepcopy(expansion).float()(X.float())
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), expansion(X), atol=1e-4, rtol=1e-4)


def test_state_dict_restores_it():
    expansion, X = random_expansion(), INPUTS.sample(5, random_state=0)
    other = tp.Expansion(tp.Basis(INPUTS, 3))
    other.load_state_dict(expansion.state_dict())
    assert torch.equal(other(X), expansion(X))


def test_follows_a_device(device):
    inputs = tp.Inputs([tp.Gumbel(mean=1, std=1), tp.LogNormal(mu=0, sigma=1), tp.Beta(2, 3)], {(0, 1): 0.5})
    expansion, X = random_expansion(inputs, 2), inputs.sample(4, random_state=0)
    y = copy.deepcopy(expansion).to(device)(X.to(device))
    assert y.device == device
    torch.testing.assert_close(y.cpu(), expansion(X))


def test_many_points_keep_no_design_matrix_yet_give_exact_gradients(monkeypatch):
    monkeypatch.setattr(chunked, "_KEPT", 0)
    expansion, X = random_expansion(degree=8), INPUTS.sample(5000, random_state=0).requires_grad_()
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        y = expansion(X)
    assert sum(kept) < 2 * X.numel()
    direct = expansion.basis(X) @ expansion.coefficients
    wrt = X, expansion.coefficients
    torch.testing.assert_close(torch.autograd.grad(y.sin().sum(), wrt), torch.autograd.grad(direct.sin().sum(), wrt))
    torch.testing.assert_close(torch.func.vmap(expansion)(X.view(2, -1, 4)).flatten(), direct)


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: tp.Basis(INPUTS), TypeError, "either a degree"),
        (lambda: tp.Basis(INPUTS, 2.5), TypeError, "whole number"),
        (lambda: tp.Basis(INPUTS, 2, q_norm=1.5), ValueError, "q_norm"),
        (lambda: tp.Basis(INPUTS, [[0, 1, 0, 0]]), ValueError, "fixed follows Constant"),
        (lambda: tp.Expansion(tp.Basis(INPUTS, 1), [1, 2]), ValueError, r"shape \(4,\)"),
        (lambda: tp.Basis(INPUTS, 1)(torch.zeros(3, 2)), ValueError, "each of the 4 inputs"),
    ],
)
def test_bad_arguments(build, error, cause):
    with pytest.raises(error, match=cause):
        build()
