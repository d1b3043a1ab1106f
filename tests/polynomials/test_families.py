import numpy as np
import pytest
import scipy.special as sp
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpce.polynomials import Hermite, Jacobi, Laguerre, Legendre, gauss_rule

CLASSICAL = [
    (Hermite(), sp.eval_hermitenorm, sp.roots_hermitenorm),
    (Legendre(), sp.eval_legendre, sp.roots_legendre),
    (Laguerre(1.5), lambda k, x: (-1) ** k * sp.eval_genlaguerre(k, 1.5, x), lambda n: sp.roots_genlaguerre(n, 1.5)),
    (Jacobi(4, 1), lambda k, x: sp.eval_jacobi(k, 4, 1, x), lambda n: sp.roots_jacobi(n, 4, 1)),
    (Jacobi(-0.5, -0.5), lambda k, x: sp.eval_chebyt(k, x), sp.roots_chebyt),
]


@pytest.mark.parametrize(("family", "polynomial", "roots"), CLASSICAL)
def test_values_and_gauss_rules_match_scipy(family, polynomial, roots):
    nodes, weights = roots(25)
    weights = weights / weights.sum()
    np.testing.assert_allclose(gauss_rule(family, 25)[0], nodes, atol=1e-12)
    np.testing.assert_allclose(gauss_rule(family, 25)[1], weights, rtol=1e-10)
    expected = np.stack([polynomial(k, nodes) for k in range(21)], axis=1)
    expected /= np.sqrt(weights @ expected**2)
    np.testing.assert_allclose(family(torch.tensor(nodes), 20), expected, rtol=1e-9, atol=1e-11)


@given(st.floats(-0.9, 20), st.floats(-0.9, 20))
def test_jacobi_starts_with_the_moments_of_the_beta_distribution(alpha, beta):
    a, b = Jacobi(alpha, beta).recurrence(1)
    beta_distribution = scipy.stats.beta(beta + 1, alpha + 1, loc=-1, scale=2)
    np.testing.assert_allclose([a[0], b[0]], [beta_distribution.mean(), beta_distribution.std()], atol=1e-12)


def test_gradients():
    x = torch.tensor([-1.0, 0.3, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: Legendre()(x, 6), x)
