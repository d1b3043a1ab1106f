import numpy as np

from torchpce import solvers


def test_least_squares_with_weights_and_dependent_columns(random_problem):
    design, y, _ = random_problem(5, terms=12)
    design[:, 5], roots = design[:, 3], np.linspace(1, 2, 40)
    expected = np.linalg.lstsq(design * roots[:, None], y * roots, rcond=None)[0]
    for _ in range(20):  # torch's own lstsq is wrong at random here.
        np.testing.assert_allclose(solvers.ols(design, y, roots**2).coefficients, expected, atol=1e-10)
