import numpy as np
import pandas
import pytest
import torch
from numpy.polynomial.legendre import legvander

import torchpce as tp
from torchpce.core import chunked
from torchpce.expansion.factored import Factored


def legendre_design(x, indices):
    tables = legvander(x, int(indices.max())) * np.sqrt(2 * np.arange(int(indices.max()) + 1) + 1)
    return np.prod([tables[:, i, degrees] for i, degrees in enumerate(indices.T)], axis=0)


@pytest.mark.parametrize(
    ("d", "degree", "q_norm", "share"), [(1, 9, 1, 1), (3, 9, 1, 1), (8, 4, 1, 0.3), (20, 6, 0.5, 1)]
)
@pytest.mark.parametrize("outputs", [1, 3])
def test_shared_products_give_the_plain_sum(d, degree, q_norm, share, outputs):
    rng, inputs = np.random.default_rng(d), tp.Inputs([tp.Uniform(-1, 1)] * d)
    indices = tp.Basis(inputs, degree, q_norm=q_norm).indices
    basis = tp.Basis(inputs, indices=indices[rng.random(len(indices)) < share])
    x, c = inputs.sample(30, random_state=0), rng.normal(size=(len(basis), outputs))
    factored = Factored.of(basis.rows, d)
    found = factored(basis.table(x).flatten(0, 1), factored.matrix(torch.tensor(c)))
    np.testing.assert_allclose(found, legendre_design(x.numpy(), basis.indices.numpy()) @ c, atol=1e-10)


def test_many_points_have_the_values_and_gradients_of_the_design_matrix():
    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 6)
    basis = tp.Basis(inputs, 5)
    expansion = tp.Expansion(basis, torch.tensor(np.random.default_rng(0).normal(size=len(basis))))
    x = inputs.sample(20_000, random_state=0).requires_grad_()
    assert basis._factored.pays(1)
    found, expected = expansion(x), basis(x) @ expansion.coefficients
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(y.square().sum(), [x, expansion.coefficients]) for y in (found, expected))
    torch.testing.assert_close(*gradients)


@pytest.fixture
def plane(monkeypatch):
    monkeypatch.setattr(chunked, "_BLOCK", 256)
    inputs = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.Uniform(0, 1)})
    X = inputs.sample(1000, random_state=0).numpy()
    return tp.SparsePCE(inputs, solver="ols", degree=1).fit(X[:20], X[:20] @ [[1, 3], [2, 4]]), X


@pytest.mark.parametrize(
    "kind", [np.asarray, np.ndarray.tolist, torch.tensor, lambda X: pandas.DataFrame(X[:, ::-1], columns=["b", "a"])]
)
def test_a_long_table_is_predicted_block_by_block(plane, kind):
    model, X = plane
    mean, std = model.predict(kind(X), return_std=True)
    np.testing.assert_allclose(mean, X @ [[1, 3], [2, 4]])
    assert std.shape == (1000, 2)
    np.testing.assert_allclose(model.expansion_.requires_grad_(False)(kind(X)), mean)


def test_complaints_about_a_long_table_name_its_own_rows(plane):
    model, X = plane
    X[[700, 900], 1] = 2
    with pytest.warns(tp.ExtrapolationWarning, match="in row 700") as caught:
        model.predict(X)
    assert len(caught) == 1
    X[950, 0] = np.nan
    with pytest.raises(ValueError, match="row 950, input a"):
        model.predict(X)
