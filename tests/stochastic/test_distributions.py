import numpy as np
import pyro
import pytest
import scipy.integrate
import scipy.stats
import torch

import torchpce as tp
from torchpce.stochastic import GeneralizedLambda, LatentPolynomial, NormalMixture


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


AMPLITUDES = [[1.0, 0.8, 0.3, 0.05], [-2.0, 0.1, -0.4, 0.1]]
KINDS = {
    "normal": (lambda p: LatentPolynomial(p, 0.15), AMPLITUDES),
    "uniform": (lambda p: LatentPolynomial(p, 0.05, "uniform"), AMPLITUDES),
    "mixture": (lambda p: NormalMixture(p, 0.3, [0.1, 0.2, 0.3, 0.4]), AMPLITUDES),
    "lambda": (GeneralizedLambda, [[1.0, 2.0, 0.3, -0.1], [-2.0, 1.5, 0.05, 0.13]]),
}


@pytest.fixture(params=KINDS)
def kind(request):
    build, parameters = KINDS[request.param]
    return build, tensor(parameters)


def test_density_integrates_to_the_cdf_and_the_moments(kind):
    law, y = kind[0](kind[1]), torch.linspace(-25, 35, 30_001, dtype=torch.float64)[:, None]
    pdf = law.log_prob(y).exp()
    running = scipy.integrate.cumulative_trapezoid(pdf, y[:, 0], axis=0, initial=0)
    np.testing.assert_allclose(running[-1], 1, atol=1e-6)
    np.testing.assert_allclose(running, law.cdf(y), atol=1e-4)
    torch.testing.assert_close(torch.trapezoid(y * pdf, y, dim=0), law.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(torch.trapezoid((y - law.mean) ** 2 * pdf, y, dim=0), law.variance, atol=1e-3, rtol=0)


def test_icdf_inverts_cdf(kind):
    law, p = kind[0](kind[1]), tensor([1e-9, 1e-4, 0.1, 0.5, 0.51, 0.99, 1 - 1e-7])[:, None]
    torch.testing.assert_close(law.cdf(law.icdf(p)), p.expand(-1, 2), rtol=1e-9, atol=1e-15)
    assert (law.icdf(0.0) < law.icdf(1e-9)).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        law.icdf(1.5)


def test_samples_follow_the_cdf(kind):
    law = kind[0](kind[1])
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        ranks = law.cdf(law.rsample([10_000]))
    assert scipy.stats.kstest(ranks.flatten(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("name", ["log_prob", "cdf", "icdf"])
def test_gradients(kind, name):
    build, parameters = kind
    value = tensor([0.2, 0.9]) if name == "icdf" else tensor([1.2, -2.1])
    arguments = parameters.requires_grad_(), value.requires_grad_()
    assert torch.autograd.gradcheck(lambda p, v: getattr(build(p), name)(v), arguments, atol=1e-5)


def test_inside_a_pyro_model(kind):
    law = kind[0](kind[1].float().requires_grad_())

    def model():
        with pyro.plate("repeats", 5, dim=-2), pyro.plate("points", 2):
            return pyro.sample("y", law)

    trace = pyro.poutine.trace(model).get_trace()
    y = trace.nodes["y"]["value"]
    assert (y.shape, y.dtype, y.requires_grad) == ((5, 2), torch.float32, True)
    assert trace.log_prob_sum().isfinite()


@pytest.mark.parametrize("sigma", [1.0, 0.1, 0.01])
def test_quadrature_keeps_up_with_sigma(sigma):
    y = torch.linspace(-4, 4, 1001, dtype=torch.float64)
    expected = scipy.stats.norm(0, np.hypot(1, sigma)).logpdf(y)
    np.testing.assert_allclose(LatentPolynomial(tensor([0, 1]), sigma).log_prob(y), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.4])
def test_equal_shapes_give_tukeys_law(shape):
    law, oracle, y = GeneralizedLambda(tensor([0, 1, shape, shape])), scipy.stats.tukeylambda(shape), [-3, -1, 0.4, 2]
    np.testing.assert_allclose([law.pdf(y), law.cdf(y)], [oracle.pdf(y), oracle.cdf(y)], atol=2e-5)
    assert float(law.variance) == pytest.approx(oracle.var(), rel=1e-4)


def test_wasserstein_error_of_normal_laws():
    truth = torch.distributions.Normal(tensor([-1, 1]), 1.0)
    assert tp.wasserstein_error(torch.distributions.Normal(truth.mean + 0.3, 1.4), truth) == pytest.approx(
        0.125, rel=0.01
    )
    runs = np.random.default_rng(0).standard_normal((2, 100_000)) * 1.4 + [[-0.7], [1.3]]
    assert tp.wasserstein_error(truth, runs) == pytest.approx(0.25 / 2.96, rel=0.03)
    with pytest.raises(ValueError, match="same points"):
        tp.wasserstein_error(truth, runs[:1])
