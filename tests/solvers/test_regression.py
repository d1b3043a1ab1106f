"""What every sparse solver must do."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch

from torchpce import solvers
from torchpce.solvers.fast_laplace import bcs_paths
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


@each_solver
@pytest.mark.parametrize("terms", [70, 1500])
def test_exact_recovery(solver, terms, random_problem):
    design, y, truth = random_problem(1, n=60, terms=terms, noise=0)
    np.testing.assert_allclose(solver(design, y).coefficients, truth, atol=1e-5)


@each_solver
def test_collinear_and_empty_columns(solver, random_problem):
    design, y, _ = random_problem(2, noise=0.01)
    design[:, 20], design[:, 21], design[:, 22], design[:, 23] = design[:, 3], design[:, 3] - design[:, 8], 0, 5
    found = solver(design, y).coefficients.numpy()
    assert np.abs(found).max() < 3
    assert np.std(design @ found - y) < 0.03


@each_solver
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_output(solver, level, random_problem):
    found = solver(random_problem(3)[0], np.full(40, level)).coefficients
    assert found[0] == pytest.approx(level)
    assert not found[1:].any()


@each_solver
def test_weights_silence_bad_runs(solver, random_problem):
    design, y, truth = random_problem(4, n=60, noise=0)
    y[:5] += 1
    weights = np.concatenate([[0, 0], np.full(3, 1e-12), np.linspace(1, 3, 55)])
    np.testing.assert_allclose(solver(design, y, weights).coefficients, truth, atol=1e-4)


@each_solver
def test_on_a_device(solver, device, random_problem):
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


def test_a_batch_of_bayesian_problems_gives_what_each_gives_alone():
    rng = np.random.default_rng(0)
    problems = []
    for n, terms in ((30, 50), (24, 12), (27, 70)):
        design = np.c_[np.ones(n), rng.standard_normal((n, terms - 1))]
        problems.append(Regression.of(design, design[:, 1:6] @ [3, -2, 1, 0.5, 0.2] + 0.05 * rng.standard_normal(n)))
    alone = [bcs_paths([problem]) for problem in problems]
    for together in itertools.islice(bcs_paths(problems), 7):
        for solution, path in zip(together, alone, strict=True):
            torch.testing.assert_close(solution.coefficients, next(path)[0].coefficients)
