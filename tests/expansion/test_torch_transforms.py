"""``Expansion`` under torch's own machinery."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import func

import torchpce as tp

INPUTS = tp.Inputs([tp.Gumbel(mean=1, std=1), tp.LogNormal(mean=2e11, std=2e10), tp.Beta(2, 3), 3.0], {(0, 1): 0.5})
BASIS, X = tp.Basis(INPUTS, 3), INPUTS.sample(12, random_state=0)
COEFFICIENTS = torch.from_numpy(np.random.default_rng(0).standard_normal((5, 20)))


@pytest.fixture
def expansion():
    return tp.Expansion(tp.Basis(INPUTS, 3), COEFFICIENTS[:2].T)


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_jacobians_in_the_inputs(expansion, jacobian):
    steps = 1e-6 * X.std(dim=0).clamp_min(1e-3)
    differences = (expansion(X[:, None] + steps.diag()) - expansion(X[:, None] - steps.diag())).mT
    torch.testing.assert_close(func.vmap(jacobian(expansion))(X) * 2 * steps, differences, rtol=1e-5, atol=1e-11)


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_statistics_in_batches_of_coefficients(jacobian):
    slopes = func.vmap(jacobian(lambda c: tp.Expansion(BASIS, c).std()))(COEFFICIENTS)
    torch.testing.assert_close(slopes[:, 1:], COEFFICIENTS[:, 1:] / COEFFICIENTS[:, 1:].norm(dim=1, keepdim=True))

    def totals(c):
        return tp.statistics.sobol(tp.Expansion(BASIS, c)).total.value

    torch.testing.assert_close(func.vmap(totals)(COEFFICIENTS), totals(COEFFICIENTS.T).T)
    differences = [
        (totals(COEFFICIENTS[0] + h) - totals(COEFFICIENTS[0] - h)) / 2e-6 for h in 1e-6 * torch.eye(20).double()
    ]
    torch.testing.assert_close(jacobian(totals)(COEFFICIENTS[0]), torch.stack(differences, dim=1))


def test_a_copy_leaves_the_graph_behind():
    original = tp.Expansion(BASIS, 2 * COEFFICIENTS[0].clone().requires_grad_())
    assert torch.equal(copy.deepcopy(original)(X), original(X))
    assert original.coefficients.grad_fn is not None


def test_a_state_brings_its_own_terms(expansion):
    shared = tp.Basis(INPUTS, 1)
    blank = tp.Expansion(shared)
    torch.nn.Sequential(blank).load_state_dict(torch.nn.Sequential(expansion).state_dict())
    assert torch.equal(blank(X), expansion(X))
    assert len(shared) == 4


def test_compiles_and_exports_with_gradients(expansion):
    compiled = torch.compile(expansion, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(
        *(torch.autograd.grad(f(X).sum(), expansion.coefficients) for f in (compiled, expansion))
    )
    file = io.BytesIO()
    torch.export.save(torch.export.export(expansion, (X,), dynamic_shapes=[{0: torch.export.Dim("n")}]), file)
    torch.testing.assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(X[:5]), expansion(X[:5]))


@pytest.mark.parametrize("count", [1, 100_000])
def test_prediction_reads_nothing_back_from_its_device(expansion, count):
    """The meta device holds no values, so any copy to the host or scalar synchronisation raises."""
    points = torch.empty(count, 4, device="meta", dtype=torch.float64, requires_grad=True)
    expansion.to("meta")(points).sum().backward()
    assert points.grad.shape == points.shape


def test_float32_predicts_and_keeps_its_statistics(expansion):
    single = copy.deepcopy(expansion).to(torch.float32)
    torch.testing.assert_close(single(X.float()), expansion(X).float(), rtol=0, atol=2e-4)
    for statistic in (lambda e: tp.statistics.moments(e).kurtosis, tp.statistics.shapley):
        torch.testing.assert_close(statistic(single).value, statistic(expansion).value, rtol=1e-5, atol=1e-7)
    rotated = tp.Expansion(tp.Basis(INPUTS, 3), 1j * expansion.coefficients.detach()).to(torch.float32)
    torch.testing.assert_close(rotated(X), 1j * single(X))
