from itertools import islice

import numpy as np
import pytest
from sklearn.linear_model import orthogonal_mp

from torchpce.solvers.omp import omp_walk
from torchpce.solvers.regression import Regression


@pytest.mark.parametrize("seed", range(5))
def test_omp_path_matches_scikit_learn(seed, random_problem, standardised):
    design, y, _ = random_problem(seed)
    path = orthogonal_mp(*standardised(design, y), n_nonzero_coefs=20, return_path=True)
    norms = np.linalg.norm(design[:, 1:] - design[:, 1:].mean(axis=0), axis=0)
    found = [factor.coefficients()[1:].numpy() * norms for factor in islice(omp_walk(Regression.of(design, y)), 1, 21)]
    np.testing.assert_allclose(found, path.T, atol=1e-9)
