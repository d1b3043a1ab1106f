import copy
from functools import partial
from itertools import islice

import numpy as np
import pytest
import spgl1
import torch
from sklearn.linear_model import lars_path, orthogonal_mp

from torchpce import solvers
from torchpce.solvers.greedy import lars_walk, omp_walk
from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import Regression

SPARSE = {
    "lars": solvers.lars,
    "lasso": partial(solvers.lars, lasso=True),
    "lars k-fold": partial(solvers.lars, selection="kfold"),
    "omp": solvers.omp,
    "sp": solvers.subspace_pursuit,
    "sp k-fold": partial(solvers.subspace_pursuit, selection="kfold"),
    "bcs": solvers.bcs,
    "spgl1": solvers.spgl1,
}
each_solver = pytest.mark.parametrize("solver", SPARSE.values(), ids=SPARSE)


def random_problem(seed, n=40, terms=70, noise=0.1, mixing=0.0):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((n, terms))
    design += mixing * np.roll(design, 1, axis=1)
    design[:, 0] = 1
    truth = np.zeros(terms)
    truth[[0, 3, 8, 11]] = 2, 1, -0.7, 0.4
    return design, design @ truth + noise * rng.standard_normal(n), truth


def standardised(design, y):
    centred = design[:, 1:] - design[:, 1:].mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0), y - y.mean()


def sets(walk):
    return [{term - 1 for term in factor.active[1:]} for factor in walk]


@pytest.mark.parametrize("seed", range(5))
def test_lars_path_matches_scikit_learn(seed):
    design, y, _ = random_problem(seed)
    path = lars_path(*standardised(design, y), method="lar", max_iter=12)[2]
    assert sets(islice(lars_walk(Regression.of(design, y)), 13)) == [set(np.flatnonzero(c)) for c in path.T]


def test_lasso_path_matches_scikit_learn_where_terms_leave():
    drops = 0
    for seed in range(6):
        design, y, _ = random_problem(seed, terms=30, noise=1.0, mixing=0.9)
        path = lars_path(*standardised(design, y), method="lasso")[2]
        path[np.abs(path) < 1e-12] = 0
        expected = [set(np.flatnonzero(c)) for c in (np.abs(path[:, 1:]) + np.abs(path[:, :-1])).T]
        found = sets(lars_walk(Regression.of(design, y), lasso=True))[1:]
        assert found == expected
        drops += sum(np.diff([len(each) for each in found]) < 0)
    assert drops > 3


@pytest.mark.parametrize("seed", range(5))
def test_omp_path_matches_scikit_learn(seed):
    design, y, _ = random_problem(seed)
    path = orthogonal_mp(*standardised(design, y), n_nonzero_coefs=20, return_path=True)
    norms = np.linalg.norm(design[:, 1:] - design[:, 1:].mean(axis=0), axis=0)
    found = [factor.coefficients()[1:].numpy() * norms for factor in islice(omp_walk(Regression.of(design, y)), 1, 21)]
    np.testing.assert_allclose(found, path.T, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_spgl1_matches_the_reference_package(seed):
    design, y, _ = random_problem(seed)
    expected = spgl1.spg_bpdn(design, y, 0.7, opt_tol=1e-9, dec_tol=1e-9, iter_lim=20_000)[0]
    found = solvers.spgl1(design, y, sigma=0.7, tolerance=1e-9, intercept=False).coefficients
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_leave_one_out_matches_brute_force():
    design, y, _ = random_problem(0, terms=12)
    factor = GrowingFactor(Regression.of(design, y), 12)
    for term in (5, 3, 8, 2, 11):
        factor.append(term)
    factor.remove(1)
    columns = design[:, [0, 3, 8, 2, 11]]
    fits = [np.linalg.lstsq(np.delete(columns, i, 0), np.delete(y, i), rcond=None)[0] for i in range(40)]
    error = np.mean((y - np.sum(columns * fits, axis=1)) ** 2) / y.var()
    corrected = error * 40 / 35 * (1 + np.trace(np.linalg.inv(columns.T @ columns)))
    assert tuple(copy.copy(factor).loo_errors(c)[-1][1] for c in (False, True)) == pytest.approx(
        (error, corrected), rel=1e-10
    )
    assert LinearFit(torch.tensor(columns)).loo_error(torch.tensor(y)) == pytest.approx(corrected * 40 * y.var())


@each_solver
@pytest.mark.parametrize("terms", [70, 1500])
def test_exact_recovery(solver, terms):
    design, y, truth = random_problem(1, n=60, terms=terms, noise=0)
    np.testing.assert_allclose(solver(design, y).coefficients, truth, atol=1e-5)


@each_solver
def test_collinear_and_empty_columns(solver):
    design, y, _ = random_problem(2, noise=0.01)
    design[:, 20], design[:, 21], design[:, 22], design[:, 23] = design[:, 3], design[:, 3] - design[:, 8], 0, 5
    found = solver(design, y).coefficients.numpy()
    assert np.abs(found).max() < 3
    assert np.std(design @ found - y) < 0.03


@each_solver
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_output(solver, level):
    found = solver(random_problem(3)[0], np.full(40, level)).coefficients
    assert found[0] == pytest.approx(level)
    assert not found[1:].any()


@each_solver
def test_weights_silence_bad_runs(solver):
    design, y, truth = random_problem(4, n=60, noise=0)
    y[:5] += 1
    weights = np.concatenate([[0, 0], np.full(3, 1e-12), np.linspace(1, 3, 55)])
    np.testing.assert_allclose(solver(design, y, weights).coefficients, truth, atol=1e-4)


def test_least_squares_with_weights_and_dependent_columns():
    design, y, _ = random_problem(5, terms=12)
    design[:, 5], roots = design[:, 3], np.linspace(1, 2, 40)
    expected = np.linalg.lstsq(design * roots[:, None], y * roots, rcond=None)[0]
    for _ in range(20):  # torch's own lstsq is wrong at random here.
        np.testing.assert_allclose(solvers.ols(design, y, roots**2).coefficients, expected, atol=1e-10)


@each_solver
def test_on_a_device(solver, device):
    if solver is solvers.spgl1:  # Its thousands of steps take minutes on the lazy device.
        solver = partial(solver, sigma=1.0, max_steps=8)
    design, y, _ = map(torch.tensor, random_problem(6, n=14, terms=12, noise=0.3))
    found = solver(design.to(device), y.to(device)).coefficients
    assert found.device == device
    torch.testing.assert_close(found.cpu(), solver(design, y).coefficients, atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((5, 2)), np.ones(4)), "Expected an"),
        ((np.ones((5, 2)), np.full(5, np.nan)), "finite"),
        ((np.ones((5, 2)), np.ones(5), -np.ones(5)), "non-negative"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        solvers.lars(*arguments)


def test_threads_share_a_large_design_and_agree():
    rng, threads = np.random.default_rng(0), torch.get_num_threads()
    design = rng.standard_normal((300, 4001))
    truth = np.zeros(4001)
    truth[[5, 2500, 4000]] = 1, -2, 3
    torch.set_num_threads(3)
    try:
        found = solvers.lars(design, design @ truth, intercept=False).coefficients
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(found, truth, atol=1e-10)
