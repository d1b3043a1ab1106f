import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce import statistics
from torchpce.polynomials import tensor_rule

CHI = tp.project(lambda x: x.square().sum(dim=1), tp.Inputs([tp.Normal()] * 5), 2).requires_grad_(False)


def shape(expansion):
    moments = statistics.moments(expansion)
    return moments.skewness, moments.kurtosis


def test_shape_of_a_chi_square():
    skewness, kurtosis = shape(CHI)
    assert (float(skewness), float(kurtosis), kurtosis.std) == (
        pytest.approx(1.6**0.5, abs=1e-12),
        pytest.approx(5.4, abs=1e-12),
        None,
    )


def test_shape_for_every_family_matches_quadrature():
    basis = tp.Basis(
        [tp.Gamma(shape=3, scale=1), scipy.stats.beta(2, 5), tp.Discrete([0, 1, 4]), tp.Triangular(0, 1, 3)], 3
    )
    expansion = tp.Expansion(basis, np.random.default_rng(0).standard_normal((len(basis), 2)))
    nodes, weights = tensor_rule(basis.inputs.families, 8)
    y = expansion(basis.inputs.from_germ(nodes))
    scores = (y - weights @ y) / (weights @ (y - weights @ y) ** 2).sqrt()
    for estimate, power in zip(shape(expansion), (3, 4), strict=True):
        torch.testing.assert_close(estimate.value, weights @ scores**power)
        gradients = [
            torch.autograd.grad(v.sum(), expansion.coefficients, retain_graph=True)
            for v in (estimate.value, weights @ scores**power)
        ]
        torch.testing.assert_close(*gradients)


def test_a_large_expansion_is_sampled_and_says_so():
    basis = tp.Basis([tp.Normal()] * 70, 2)
    matrix = np.random.default_rng(0).standard_normal((70, 70))
    matrix, X = (matrix + matrix.T) / 2 + 0.5 * np.eye(70), basis.indices.double().numpy()
    quadratic = np.einsum("ti,ij,tj->t", X > 0, matrix, X > 0) - (X == 1) @ matrix.diagonal()
    coefficients = np.where(X.sum(axis=1) == 2, quadratic * np.where(X.max(axis=1) == 2, 2**0.5, 1), 0)
    second, third, fourth = (np.sum(np.linalg.eigvalsh(matrix) ** k) for k in (2, 3, 4))
    with torch.no_grad():
        found = shape(tp.Expansion(basis, coefficients))
    for estimate, truth in zip(found, (8 * third / (2 * second) ** 1.5, 3 + 12 * fourth / second**2), strict=True):
        assert abs(estimate.value - truth) < 4 * estimate.std < 0.15
