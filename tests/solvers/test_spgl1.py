import numpy as np
import pytest
import spgl1

from torchpce import solvers


@pytest.mark.parametrize("seed", range(5))
def test_spgl1_matches_the_reference_package(seed, random_problem):
    design, y, _ = random_problem(seed)
    expected = spgl1.spg_bpdn(design, y, 0.7, opt_tol=1e-9, dec_tol=1e-9, iter_lim=20_000)[0]
    found = solvers.spgl1(design, y, sigma=0.7, tolerance=1e-9, intercept=False).coefficients
    np.testing.assert_allclose(found, expected, atol=1e-5)
