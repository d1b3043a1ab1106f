"""Statistics of a function that its polynomial approximates badly: exp(s) for a normal s, beside a straight line."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch
from gpytorch.kernels import MaternKernel

import torchpce as tp
from torchpce import statistics
from torchpce.core.outputs import Outputs
from torchpce.expansion import Draws, Posterior
from torchpce.expansion.posterior import DRAWS

SIGMA = 0.5
SLOPES = torch.tensor([0.4, 0.3, 0.0], dtype=torch.float64)
EXACT = scipy.stats.lognorm(SIGMA)
SCORES = scipy.stats.norm.ppf((np.arange(256) + 0.5) / 256)
DRAW_SCORES = torch.from_numpy(np.random.default_rng(0).permutation(SCORES))
NORMAL = tp.Inputs([tp.Normal(0, 1)] * 3)


@dataclass
class Lognormal:
    """Each draw multiplies the exponent by ``1 + doubt * score``. It counts its cost, in seconds."""

    doubt: float = 0.0
    seconds: list[float] = field(default_factory=list)

    def mean(self, x):
        self.seconds.append(1e-4 * len(x))
        return (x[:, :3] @ SLOPES).exp()

    def draws(self, x, count):
        self.seconds.append(2.5e-4 * len(x))
        return ((x[:, :3] @ SLOPES)[:, None] * (1 + self.doubt * DRAW_SCORES[:count])).exp()


class Bounded:
    """The mean stays below 1. Draws have a bump where the third input is beyond 4, of which the mean shows nothing."""

    def mean(self, x):
        return x[:, 0].tanh()

    def draws(self, x, count):
        return torch.maximum(self.mean(x)[:, None], x[:, 2:] - 2 + 0.1 * DRAW_SCORES[:count])


def analysis_of(function, inputs=NORMAL):
    """The polynomial is the linear part of the lognormal output, and the remainder has the rest of its variance."""
    basis = tp.Basis(inputs, 1)
    slopes = torch.nn.functional.pad(SLOPES, (0, len(inputs) - 3))
    mean = EXACT.mean() * (basis.is_constant + basis.indices.double() @ slopes)[:, None]
    missed = EXACT.var() - (EXACT.mean() * SIGMA) ** 2
    draws = partial(iter, [Draws(mean.expand(DRAWS, -1, -1))])
    posterior = Posterior(basis, mean, draws, None, lambda masks: mean.new_full((len(masks), 1), missed), function)
    return statistics.Analysis([posterior], Outputs(("y",), single=True, tensor=False))


@pytest.mark.parametrize(("probability", "tolerance"), [(1e-2, 0.02), (1e-6, 0.5)])
@pytest.mark.parametrize("below", [False, True])
def test_tails_are_those_of_the_function(probability, tolerance, below):
    threshold = EXACT.ppf(probability) if below else EXACT.isf(probability)
    found = statistics.exceedance(analysis_of(Lognormal()), threshold, 0.99, below=below)
    assert found.value == pytest.approx(probability, rel=tolerance)
    assert found.low < probability < found.high


def test_intervals_on_tails_come_from_each_draw():
    analysis = analysis_of(Lognormal(doubt=0.2))
    ends = 1 + 0.2 * np.quantile(SCORES, [0.025, 0.975])
    found = statistics.quantile(analysis, 0.999)
    assert found.value == pytest.approx(EXACT.ppf(0.999), rel=0.02)
    assert [found.low, found.high] == pytest.approx(EXACT.ppf(0.999) ** ends, rel=0.05)
    found = statistics.exceedance(analysis, EXACT.ppf(0.99))
    assert [found.low, found.high] == pytest.approx(scipy.stats.norm.sf(scipy.stats.norm.ppf(0.99) / ends), rel=0.3)


def test_draws_cross_a_threshold_that_the_mean_never_does():
    found = statistics.exceedance(analysis_of(Bounded()), 2.0)
    exact = scipy.stats.norm.sf(4 - 0.1 * 1.96)
    assert found.value == 0
    assert exact / 2 < found.high < exact * 2


def test_distribution_and_moments():
    analysis = analysis_of(Lognormal(doubt=0.05))
    levels = [0.001, 0.3, 0.999]
    assert statistics.distribution(analysis).icdf(levels) == pytest.approx(EXACT.ppf(levels), rel=0.01)
    orders = np.array([-1.0, 0.5, 2.5])
    assert statistics.fractional_moments(analysis, orders) == pytest.approx(np.exp((SIGMA * orders) ** 2 / 2), rel=3e-3)
    y = np.array([0.5, 1.0, 2.0])
    assert statistics.density(analysis, y).pdf.value == pytest.approx(EXACT.pdf(y), rel=0.03)

    moments = statistics.moments(analysis)
    ends = SIGMA * (1 + 0.05 * np.array([-1.96, 1.96]))
    assert moments.skewness.value == pytest.approx(EXACT.stats("s"), rel=0.02)
    assert moments.kurtosis.value == pytest.approx(EXACT.stats("k") + 3, rel=0.05)
    assert [moments.skewness.low, moments.skewness.high] == pytest.approx(
        scipy.stats.lognorm(ends).stats("s"), rel=0.05
    )


def test_main_effects_and_derivatives():
    analysis = analysis_of(Lognormal(doubt=0.05))
    effects = statistics.main_effects(analysis)
    exact = np.exp(0.4 * scipy.stats.norm.ppf(effects.index) + 0.3**2 / 2)
    assert effects.iloc[:, 0].to_numpy() == pytest.approx(exact, abs=0.02)

    measures = statistics.derivative_measures(analysis)
    exact = SLOPES.numpy() ** 2 * math.exp(2 * SIGMA**2)
    assert measures.mean_square.value == pytest.approx(exact, rel=0.02)
    assert measures.bound.value == pytest.approx(exact / EXACT.var(), rel=0.02)
    factor = 1 + 0.05 * 1.96
    highest = (factor * SLOPES.numpy()) ** 2 * math.exp(2 * (factor * SIGMA) ** 2)
    assert measures.mean_square.high == pytest.approx(highest, rel=0.1)


def test_sampled_shapley_effects_see_what_the_polynomial_misses():
    class Square:
        def mean(self, x):
            return EXACT.mean() * (x[:, :3] @ SLOPES) + 0.4 * x[:, 2] ** 2

    correlation = np.eye(11)
    correlation[9, 10] = correlation[10, 9] = 0.5
    effects = statistics.shapley(analysis_of(Square(), tp.Inputs([tp.Normal(0, 1)] * 11, correlation)))
    variances = np.array([(0.4 * EXACT.mean()) ** 2, (0.3 * EXACT.mean()) ** 2, 2 * 0.4**2])
    assert effects.value[:3] == pytest.approx(variances / variances.sum(), abs=0.06)


@pytest.mark.parametrize(
    "statistic",
    [
        partial(statistics.exceedance, threshold=EXACT.ppf(0.99)),
        partial(statistics.quantile, probability=0.99),
        partial(statistics.fractional_moments, orders=0.5),
        statistics.density,
        statistics.main_effects,
        statistics.derivative_measures,
        lambda analysis: statistics.moments(analysis).skewness,
    ],
)
def test_a_costly_function_gets_few_points(statistic):
    function = Lognormal(doubt=0.05)
    statistic(analysis_of(function))
    assert 0 < sum(function.seconds) < 3.1


def test_a_process_with_a_rough_kernel_is_sampled_through_its_predictor():
    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 2)
    X = inputs.sample(30, random_state=0).numpy()
    model = tp.PCEGPR(inputs, covar_module=MaternKernel(ard_num_dims=2)).fit(X, np.abs(X[:, 0]) + X[:, 1] ** 2)
    predictions = model.predict(inputs.sample(2**16, "sobol", random_state=1).numpy())
    assert model.exceedance(np.quantile(predictions, 0.99)).value == pytest.approx(0.01, rel=0.04)
    assert model.moments().skewness.value == pytest.approx(scipy.stats.skew(predictions), abs=5e-3)
    measures = model.derivative_measures().mean_absolute
    assert (measures.low < measures.high).all()
    assert measures.value == pytest.approx([1, 1], rel=0.15)
