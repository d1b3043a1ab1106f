import itertools
import math

import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.conditioning import Conditioned
from torchpce.gp.fold_errors import FoldErrors
from torchpce.gp.hmc import Chain, sample_hyperparameters
from torchpce.gp.kernels.series import series_kernel
from torchpce.gp.kernels.series_matrix import SeriesMatrix
from torchpce.gp.spectrum import Spectrum
from torchpce.polynomials import tensor_indices

RNG = np.random.default_rng(0)
INPUTS = tp.Inputs([tp.Normal(), tp.Uniform(0, 1), 2.0, tp.Discrete([0, 1, 3])])
X = INPUTS.sample(15, random_state=0)
Y = torch.tensor(RNG.standard_normal((15, 2)))
WEIGHTS = torch.tensor(RNG.uniform(0.5, 2, 15))


@pytest.mark.parametrize(
    ("prior", "objective", "isotropic", "noise"),
    list(itertools.product(["adaptive", "geometric"], ["ml", "loo"], [False, True], [None, 0.0, 0.1])),
)
def test_hand_gradient_matches_finite_differences(prior, objective, isotropic, noise):
    likelihood = ChaosOptions(prior, objective, isotropic, noise).likelihood(INPUTS, Rows(X, Y, WEIGHTS, None))
    free = torch.tensor(np.random.default_rng(1).normal(-0.3, 0.3, likelihood.gram.size + (noise != 0)))
    steps = 1e-5 * torch.eye(len(free), dtype=torch.float64)
    numeric = [
        (likelihood.loss(free + s, objective)[0] - likelihood.loss(free - s, objective)[0]) / 2e-5 for s in steps
    ]
    np.testing.assert_allclose(likelihood.loss(free, objective)[1], numeric, rtol=1e-5, atol=1e-5)


def test_gradient_survives_a_factor_that_is_exactly_zero():
    table = torch.tensor([[[1.0, -1, 1]], [[0.3, 1, -2]]], dtype=torch.float64)
    product = torch.tensor([[1.0], [0.4]], dtype=torch.float64, requires_grad=True)
    outer = torch.arange(9.0, dtype=torch.float64).view(3, 3)
    outer = outer + outer.T
    (series_kernel(table, table, Spectrum(product)) * outer).sum().backward()
    torch.testing.assert_close(SeriesMatrix(table, Spectrum(product.detach())).gradient(outer).product, product.grad)


@pytest.mark.parametrize(("d", "n"), [(3, 20), (3, 330), (40, 330)], ids=["one tile", "strips", "recomputed"])
def test_tiled_matrix_and_its_derivatives_match_autograd(d, n):
    rng = np.random.default_rng(2)
    table, vectors = torch.tensor(rng.normal(size=(d, 3, n))), torch.tensor(rng.normal(size=(n, 2)))
    variances = torch.tensor(rng.uniform(0, 0.05, (2, d, 3)), requires_grad=True)
    sums = torch.einsum("sdk,dki,dkj->sdij", variances, table, table)
    matrix = (1 + sums[0]).prod(dim=0) + sums[1].sum(dim=0)
    outer = vectors @ vectors.T
    expected = torch.autograd.grad((matrix * outer).sum(), variances, retain_graph=True)[0]
    gram = SeriesMatrix(table, Spectrum(*variances.detach()))
    torch.testing.assert_close(gram.matrix, matrix.detach())
    gradient = gram.gradient(outer)
    torch.testing.assert_close(torch.stack([gradient.product, gradient.additive]), expected)
    left = torch.tensor(rng.normal(size=(n, 2)))
    expected = torch.autograd.grad((left * (matrix @ vectors)).sum(), variances)[0]
    torch.testing.assert_close((torch.stack(gram.tangents(vectors)) * left.T).sum(dim=(-2, -1)), expected)


@pytest.mark.parametrize("terms", [0, 3])
def test_leave_one_out_matches_refitting(terms):
    root = RNG.standard_normal((12, 30))
    K, y, F = root @ root.T, RNG.standard_normal((12, 1)), RNG.standard_normal((12, terms))
    conditioned = Conditioned(torch.tensor(K), torch.tensor(y), torch.tensor(F) if terms else None)
    residuals, variances = [], []
    for i in range(12):
        keep = np.arange(12) != i
        system = np.block([[K[keep][:, keep], F[keep]], [F[keep].T, np.zeros((terms, terms))]])
        cross = np.concatenate([K[keep, i], F[i]])
        solution = np.linalg.solve(system, cross)
        residuals.append(y[i, 0] - solution[:11] @ y[keep, 0])
        variances.append(K[i, i] - solution @ cross)
    np.testing.assert_allclose(conditioned.loo_residuals[:, 0], residuals)
    np.testing.assert_allclose(conditioned.total_variance("loo"), np.mean(np.square(residuals) / variances))


def test_likelihood_is_the_normal_density():
    root = RNG.standard_normal((8, 20))
    K, y = root @ root.T, RNG.standard_normal(8)
    loss, _ = Conditioned(torch.tensor(K), torch.tensor(y)[:, None]).likelihood_loss(torch.tensor([0.25]).double())
    expected = -scipy.stats.multivariate_normal(cov=0.25 * K).logpdf(y) - 4 * math.log(2 * math.pi)
    assert float(loss) == pytest.approx(expected)


def test_spectrum_matches_enumeration():
    spectrum = Spectrum(*torch.tensor(RNG.random((2, 3, 4)) ** 3))
    indices = tensor_indices([4, 4, 4])
    product, extra = (np.pad(t.numpy(), ((0, 0), (1, 0))) for t in (spectrum.product, spectrum.additive))
    product[:, 0] = 1
    expected = np.array(
        [product[range(3), a].prod() + extra[range(3), a].sum() * ((a > 0).sum() == 1) for a in indices.numpy()]
    )
    np.testing.assert_allclose(spectrum.of(tp.Basis([tp.Normal()] * 3, indices)), expected)
    within = spectrum.variance(torch.tensor([[True, False, True]]))
    assert float(within) == pytest.approx(expected[indices[:, 1] == 0].sum() - 1)
    leading = set(map(tuple, spectrum.leading_indices(20).tolist()))
    assert leading >= set(map(tuple, indices[np.argsort(-expected)[:20]].tolist()))


def test_sampler_draws_a_skewed_law():
    shapes = torch.tensor([1.5, 6.0], dtype=torch.float64)

    def log_gamma(x):
        return float((x.exp() - shapes * x).sum()), x.exp() - shapes

    draws = torch.stack(
        sample_hyperparameters(log_gamma, shapes.log(), shapes.diag(), Chain(2000), np.random.default_rng(0))
    )
    for column, shape in zip(draws.T, shapes.tolist(), strict=True):
        assert scipy.stats.kstest(column, scipy.stats.loggamma(shape).cdf).statistic < 0.05


def test_the_leave_one_out_loss_is_that_of_folds_of_one_run():
    conditioned = Conditioned((-torch.cdist(X, X)).exp(), Y)
    by_folds = FoldErrors(conditioned, torch.eye(len(X), dtype=torch.bool))
    torch.testing.assert_close(conditioned.loo_loss(), by_folds.loss())
