from itertools import islice

import numpy as np
import pytest
from sklearn.linear_model import lars_path

from torchpce.solvers.lars import lars_walk
from torchpce.solvers.regression import Regression


def sets(walk):
    return [{term - 1 for term in factor.active[1:]} for factor in walk]


@pytest.mark.parametrize("seed", range(5))
def test_lars_path_matches_scikit_learn(seed, random_problem, standardised):
    design, y, _ = random_problem(seed)
    path = lars_path(*standardised(design, y), method="lar", max_iter=12)[2]
    assert sets(islice(lars_walk(Regression.of(design, y)), 13)) == [set(np.flatnonzero(c)) for c in path.T]


def test_lasso_path_matches_scikit_learn_where_terms_leave(random_problem, standardised):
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
