"""``StochasticExpansion.fit`` follows a subclass."""

import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce.stochastic import LatentPolynomial

INPUTS = tp.Inputs([tp.Uniform(-1, 1)])
X = INPUTS.sample(600, random_state=0)
NOISE = torch.from_numpy(np.random.default_rng(0).standard_normal(600))
Y = 2 + X[:, 0] + 0.5 * NOISE


def fitted(kind, y):
    return kind(INPUTS, 1, sigma=0.3).fit(X, y).requires_grad_(False)


def assert_same_distribution(found, expected, shift=0.0):
    torch.testing.assert_close(found.mean, expected.mean + shift, atol=5e-3, rtol=0)
    torch.testing.assert_close(found.stddev, expected.stddev, atol=5e-3, rtol=0)


def moved(distribution, shift):
    """The distribution plus an ``(n,)`` shift."""
    amplitudes = distribution.amplitudes + torch.nn.functional.pad(shift[:, None], (0, 1))
    return LatentPolynomial(amplitudes, distribution.sigma, distribution.latent)


class Unchanged(tp.StochasticExpansion):
    def forward(self, x):
        return super().forward(x)


class Logarithmic(tp.StochasticExpansion):
    def log_prob(self, x, y):
        return super().log_prob(x, y.log()) - y.log()


class Censored(tp.StochasticExpansion):
    limit = 2.3

    def log_prob(self, x, y):
        distribution = self(x)
        above = (1 - distribution.cdf(self.limit)).clamp_min(1e-12)
        return torch.where(y < self.limit, distribution.log_prob(y), above.log())


class Wavy(tp.StochasticExpansion):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.height = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.frequency = torch.nn.Parameter(torch.tensor(9.0, dtype=torch.float64), requires_grad=False)

    def forward(self, x):
        return moved(super().forward(x), self.height * (self.frequency * x[:, 0]).sin())


def test_an_override_that_changes_nothing_gives_the_built_in_fit():
    module = Unchanged(INPUTS, 1, sigma=0.3)
    with torch.inference_mode():
        module.fit(X.clone(), Y.clone())
    assert_same_distribution(module(X), fitted(tp.StochasticExpansion, Y)(X))
    assert module.sigma == 0.3


def test_log_prob_in_other_units_fits_as_the_transformed_runs_do():
    assert_same_distribution(fitted(Logarithmic, 1e4 * Y.exp())(X), fitted(tp.StochasticExpansion, Y)(X), np.log(1e4))


def test_a_censored_likelihood_recovers_what_the_limit_hides():
    readings = Y.clamp(max=Censored.limit)
    found = fitted(Censored, readings)([[0.9]])
    assert (found.mean.item(), found.stddev.item()) == pytest.approx((2.9, 0.5), abs=0.08)
    assert fitted(tp.StochasticExpansion, readings)([[0.9]]).mean < 2.6


def test_forward_with_a_parameter_of_its_own_matches_least_squares():
    """At degree 1 the distribution is normal, so least squares maximises the likelihood."""
    wave = (9 * X[:, 0]).sin()
    y = Y + 1.5 * wave
    design = np.column_stack([np.ones(600), X[:, 0], wave])
    solution = np.linalg.lstsq(design, y.numpy(), rcond=None)[0]
    module = fitted(Wavy, y)
    assert module.height.item() == pytest.approx(solution[2], abs=5e-3)
    assert module.frequency == 9
    np.testing.assert_allclose(module(X).mean, design @ solution, atol=5e-3)
    np.testing.assert_allclose(module(X).stddev, (y.numpy() - design @ solution).std(), atol=5e-3)


def test_a_forward_hook_counts_as_a_change():
    module = tp.StochasticExpansion(INPUTS, 1, sigma=0.3)
    module.register_forward_hook(lambda _, arguments, result: moved(result, 5 * arguments[0][:, 0] ** 2))
    with pytest.raises(TypeError, match="built-in model only"):
        module.batch_likelihood(X, Y, torch.ones_like(Y))
    bend = 5 * X[:, 0] ** 2
    assert_same_distribution(module.fit(X, Y + bend)(X), fitted(tp.StochasticExpansion, Y)(X), bend)


def test_a_subclass_fits_in_single_precision():
    single = Unchanged(INPUTS, 1, sigma=0.3).float().fit(X, Y)
    assert single.coefficients.dtype == torch.float32
    assert_same_distribution(single.double()(X), fitted(tp.StochasticExpansion, Y)(X))


def test_an_unusable_log_prob_is_refused_and_changes_nothing():
    class Summed(tp.StochasticExpansion):
        def log_prob(self, x, y):
            return super().log_prob(x, y).sum()

    class Positive(tp.StochasticExpansion):
        def log_prob(self, x, y):
            return torch.where(y > 0, super().log_prob(x, y), -torch.inf)

    for kind, cause in ((Summed, r"one value for each run, of shape \(600,\)"), (Positive, "not finite for 600 of")):
        module = kind(INPUTS, 1, sigma=0.3)
        start = module.coefficients.detach().clone()
        with pytest.raises(ValueError, match=cause):
            module.fit(X, Y - 10)
        assert torch.equal(module.coefficients, start)
