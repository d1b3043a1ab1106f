import math

from torchpce.polynomials import Hermite, Legendre, tensor_rule


def test_tensor_rule_integrates_monomials():
    nodes, weights = tensor_rule([Hermite(), Legendre()], [4, 3])
    assert math.isclose(weights @ (nodes[:, 0] ** 6 * nodes[:, 1] ** 4), 15 / 5)
