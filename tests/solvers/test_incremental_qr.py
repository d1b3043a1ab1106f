import copy

import numpy as np
import pytest
import torch

from torchpce.solvers.incremental_qr import GrowingFactor
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.regression import Regression


def test_leave_one_out_matches_brute_force(random_problem):
    design, y, _ = random_problem(0, terms=12)
    factor = GrowingFactor(Regression.of(design, y), 12)
    for term in (5, 3, 8, 2, 11):
        factor.append(term)
    factor.remove(1)
    columns = design[:, [0, 3, 8, 2, 11]]
    fits = [np.linalg.lstsq(np.delete(columns, i, 0), np.delete(y, i), rcond=None)[0] for i in range(40)]
    error = np.mean((y - np.sum(columns * fits, axis=1)) ** 2) / y.var()
    corrected = error * 40 / 35 * (1 + np.trace(np.linalg.inv(columns.T @ columns)))
    assert copy.copy(factor).loo_errors(corrected=False)[-1].error == pytest.approx(error, rel=1e-10)
    assert copy.copy(factor).loo_errors(corrected=True)[-1].error == pytest.approx(corrected, rel=1e-10)
    assert LinearFit(torch.tensor(columns)).loo_error(torch.tensor(y)) == pytest.approx(corrected * 40 * y.var())
