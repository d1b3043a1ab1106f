"""Fits to values and gradients."""

import numpy as np
import pandas
import pytest
import torch

import torchpce as tp
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.expansion.leave_groups_out import RowGroups, leave_out_of_regression
from torchpce.gp.chaos_fit import ChaosOptions, Rows

PLAIN = tp.Inputs({"a": tp.Uniform(1, 3), "b": tp.Normal(5, 0.5), "c": tp.Uniform(0, 1)})
MIXED = tp.Inputs(
    [tp.Gumbel(mean=2, std=0.3), tp.LogNormal(mu=0, sigma=0.2), tp.Beta(2, 3), 4.0, tp.Discrete([1, 2])], {(0, 1): 0.6}
)


def smooth(X):
    return (X[:, 0] * X[:, 2]).exp() + X[:, 1] ** 2 * X[:, 0] / 5


def data(inputs=PLAIN, n=12, function=smooth):
    X = inputs.sample(n, random_state=0)
    return X, *tp.differentiate(function, X)


def error(model, function=smooth):
    fresh = model.inputs_.sample(500, random_state=1)
    return model.validation_error(fresh, function(fresh))


@pytest.fixture(params=["PCEGPR", "SparsePCE", "truncated"])
def make(request):
    if request.param == "SparsePCE":
        return lambda inputs=PLAIN, **options: tp.SparsePCE(inputs, solver="lars", degree=4, q_norm=1, **options)
    limits = {"max_exact_runs": 40, "max_terms": 60} if request.param == "truncated" else {}
    return lambda inputs=PLAIN, **options: tp.PCEGPR(inputs, integrate=False, **limits, **options)


def test_differentiate():
    X = np.array([[1.0, 2.0], [3.0, 4.0]])
    y, gradients = tp.differentiate(lambda x: torch.stack([x.prod(dim=1), 1j * x[:, 0] ** 2], dim=1), X)
    np.testing.assert_array_equal(y, [[2, 1j], [12, 9j]])
    np.testing.assert_array_equal(gradients, [[[2, 2j], [1, 0]], [[4, 6j], [3, 0]]])
    with pytest.raises(TypeError, match="no autograd history"):
        tp.differentiate(lambda x: x.detach().numpy().sum(axis=1), X)


def test_rows_are_the_derivatives_of_the_terms():
    basis, X = tp.Basis(MIXED, 3), MIXED.sample(5, random_state=0)
    slopes = torch.func.vmap(torch.func.jacrev(basis))(X).mT.clone()
    slopes[1, 2] = slopes[2, 1] = torch.nan  # Both germ variables of the copula move the second input.
    rows, values, _ = Derivatives.of(MIXED, X, slopes)
    assert rows.runs.bincount().tolist() == [3, 2, 1, 3, 3]
    torch.testing.assert_close(rows.design(basis, X), values)


def test_a_polynomial_from_fewer_runs_than_terms():
    basis = tp.Basis(PLAIN, 3)
    truth = tp.Expansion(basis, np.random.default_rng(0).standard_normal(20))
    X, y, gradients = data(n=10, function=truth)
    model = tp.SparsePCE(PLAIN, solver="ols", degree=3).fit(X, y, gradients=gradients)
    torch.testing.assert_close(model.expansion_.coefficients, truth.coefficients)


def test_process_is_the_regression_on_its_whole_series():
    inputs = tp.Inputs([tp.Uniform(0, 2), tp.Normal()])
    X, y, gradients = data(inputs, 4, lambda x: x[:, 0].exp() * x[:, 1].sin())
    rows, slopes, weights = Derivatives.of(inputs, X, gradients[..., None])
    weights = torch.cat([torch.ones(4), weights])
    likelihood = ChaosOptions().likelihood(inputs, Rows(X, torch.cat([y[:, None], slopes]), weights, rows))
    free = torch.cat([likelihood.gram.start(0.3), torch.tensor([-6.0, -3.0])])
    state, basis = likelihood.factorize(free), tp.Basis(inputs, indices=tp.polynomials.tensor_indices([30, 30]))
    by_autograd = (
        torch.func.vmap(torch.func.jacfwd(basis))(X).mT * torch.tensor([0.6826894921370859, 1]).double()[:, None]
    )
    design = torch.cat([basis(X), by_autograd.flatten(0, 1)])
    noise = state.noise.nuggets.repeat_interleave(torch.tensor([4, 8])) / weights
    torch.testing.assert_close(
        state.matrix, design * likelihood.gram.spectrum(free[:-2]).of(basis) @ design.T + noise.diag()
    )

    steps = 1e-5 * torch.eye(len(free)).double()
    differences = [(likelihood.loss(free + step)[0] - likelihood.loss(free - step)[0]) / 2e-5 for step in steps]
    assert likelihood.loss(free)[1].tolist() == pytest.approx(differences, rel=1e-4, abs=1e-6)

    kept = [1, 2, 3, 6, 7, 8, 9, 10, 11]
    left_out = y[0] - state.matrix[0, kept] @ torch.linalg.solve(state.matrix[kept][:, kept], likelihood.y[kept, 0])
    assert float(likelihood.leave_one_out(state.conditioned)[0][0]) == pytest.approx(float(left_out))


def test_a_run_leaves_with_its_gradient():
    X, y, gradients = data()
    gradients[2], gradients[4, 0] = torch.nan, torch.nan
    rows, slopes, _ = Derivatives.of(PLAIN, X, gradients[..., None])
    design, y = design_matrix(tp.Basis(PLAIN, 2), X, rows), torch.cat([y[:, None], slopes])
    q, runs = torch.linalg.qr(design)[0], torch.cat([torch.arange(12), rows.runs])
    errors, _ = leave_out_of_regression(RowGroups.of(PLAIN, X, rows), q, q, y - q @ (q.T @ y))
    expected = [y[k] - design[k] @ torch.linalg.pinv(design[runs != k]) @ y[runs != k] for k in range(12)]
    torch.testing.assert_close(errors, torch.stack(expected))


def test_gradients_cut_the_error_and_are_stored(make, tmp_path):
    X, y, gradients = data(n=16)
    gradients[3], gradients[5, 1] = torch.nan, torch.nan
    model = make().fit(X, y, gradients=pandas.DataFrame(gradients.numpy(), columns=PLAIN.names)[["c", "a", "b"]])
    assert error(model) < error(make().fit(X, y)) / 10
    assert "44 partial derivatives of each output; 4 more were NaN" in model.summary()
    model.save(tmp_path / "model")
    loaded = tp.load(tmp_path / "model")
    torch.testing.assert_close(loaded.predict(X * 0.99 + 0.01, True), model.predict(X * 0.99 + 0.01, True))
    assert loaded.cv_error(4) == model.cv_error(4) < make().fit(X, y).cv_error(4)


def test_mixed_inputs_and_complex_outputs(make):
    def function(X):
        return torch.stack([X[:, 0] * X[:, 1] * X[:, 4] + 1j * X[:, 2] ** 2, X[:, 2] * X[:, 3] - 1j * X[:, 0]], dim=1)

    X, y, gradients = data(MIXED, 24, function)
    assert error(make(MIXED).fit(X, y, gradients=gradients), function).max() < 2e-3


def test_useless_gradients_do_little_harm(make):
    X, y, gradients = data(n=40)
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(gradients.shape))
    assert error(make().fit(X, y, gradients=gradients + 5 * noise)) < 5e-3


def test_other_estimators():
    X, y, gradients = data()
    model = tp.BayesianPCE(PLAIN, degree=4, q_norm=1)
    assert error(model.fit(X, y, gradients=gradients)) < error(model.fit(X, y)) / 5
    with pytest.raises(TypeError, match="PCKriging takes no gradients"):
        tp.PCKriging(PLAIN).fit(X, y, gradients=gradients)
    with pytest.raises(AttributeError, match="fit to gradients"):
        _ = tp.PCEGPR(PLAIN).fit(X, y, gradients=gradients).gp_


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda g: g.T, r"shape \(12, 3\)"),
        (lambda g: g * torch.nan, "no derivative"),
        (lambda g: g.index_fill(0, torch.tensor([7]), torch.inf), "infinite in row 7, for a"),
        (lambda g: 1j * g, "complex"),
    ],
)
def test_bad_gradients(change, cause):
    X, y, gradients = data()
    with pytest.raises(ValueError, match=cause):
        tp.PCEGPR(PLAIN).fit(X, y, gradients=change(gradients))


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")
def test_on_a_device(device):
    X, y, gradients = data(n=4)
    options = {"prior": "geometric", "isotropic": True, "noise": 0}
    for model in (tp.PCEGPR(PLAIN, **options), tp.SparsePCE(PLAIN, solver="ols", degree=1)):
        here, there = (
            model.set_params(device=d).fit(X, y, gradients=gradients).predict(X * 1.001) for d in ("cpu", device)
        )
        torch.testing.assert_close(there, here, rtol=1e-4, atol=0)
