"""The families of transforms, and the loss that learns them."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.transforms import Arcsinh, Held, Linear, Log, MirroredPower, Power, ShiftedPower

INPUTS = tp.Inputs([tp.Uniform(0, 1), tp.Uniform(0, 1)])
X = INPUTS.sample(20, random_state=0)
Y = (2 * X[:, :1] + (5 * X[:, 1:]).sin()).exp()
CASES = [
    (Linear, []),
    (Log, []),
    (Power, [-0.7]),
    (Power, [0.0]),
    (Power, [1.5]),
    (ShiftedPower, [0.3, -1.0]),
    (MirroredPower, [-0.3, 0.5]),
    (Arcsinh, [0.2, -0.4]),
]
every_family = pytest.mark.parametrize(("kind", "values"), CASES)


def vector(values):
    return torch.tensor(values, dtype=torch.float64)


def scores(values):
    return scipy.stats.zscore(values, ddof=1)


@pytest.mark.parametrize("power", [-1.0, 0.0, 1e-7, 0.5, 2.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_power_is_box_and_cox(power, sign):
    z, _ = Power(sign * Y).rows(vector([power]), sign * Y)
    np.testing.assert_allclose(z[:, 0], sign * scores(scipy.stats.boxcox(Y[:, 0].numpy(), power)), atol=1e-12)


def test_jacobian_gives_the_likelihood_of_box_and_cox():
    powers = [-1.0, 0.0, 0.5, 2.0]
    ours = [float(Power(Y).rows(vector([power]), Y)[1]) for power in powers]
    theirs = [scipy.stats.boxcox_llf(power, Y[:, 0].numpy()) for power in powers]
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (ShiftedPower, lambda y, power, origin: scipy.stats.boxcox(y - origin, power)),
        (MirroredPower, lambda y, power, origin: -scipy.stats.boxcox(origin - y, power)),
        (Arcsinh, lambda y, centre, width: np.arcsinh((y - centre) / width)),
    ],
)
def test_described_parameters_are_in_physical_units(kind, formula):
    free = vector([0.3, -0.8])
    parameters = kind(Y).described(free, shift=7.0, scale=3.0)
    expected = scores(formula(7 + 3 * Y[:, 0].numpy(), **parameters))
    np.testing.assert_allclose(kind(Y).rows(free, Y)[0][:, 0], expected, atol=1e-10)


@every_family
def test_forward_undoes_the_inverse_far_beyond_the_runs(kind, values):
    free = vector(values)
    z = torch.linspace(-6, 25, 63, dtype=torch.float64) * getattr(kind, "side", 1)
    if values in ([1.5], [0.3, -1.0]):  # Further down, the output rounds to the origin.
        z = z[z > -2]
    z.requires_grad_()
    y = kind(Y).inverse(free, z)
    (growth,) = torch.autograd.grad(y.sum(), z)
    back, slopes = kind(Y).forward(free, y.detach())
    assert (y.diff() * z.diff() > 0).all()
    torch.testing.assert_close(back, z.detach(), atol=1e-6, rtol=0)
    torch.testing.assert_close(slopes * growth, torch.ones_like(z), atol=1e-6, rtol=0)


@every_family
def test_held_transform_is_its_family_at_those_values(kind, values):
    held = Held(kind(Y), vector(values))
    z = kind(Y).rows(vector(values), Y)[0]
    torch.testing.assert_close(held.rows(held.start(), Y)[0], z)
    torch.testing.assert_close(held.forward(held.start(), Y)[0], z)
    torch.testing.assert_close(held.inverse(torch.zeros(3, 0), z.expand(-1, 3)), Y.expand(-1, 3))


def test_moments_of_the_log_are_lognormal():
    logs = Y.log()
    means = vector([[-1.0], [0.5]])
    variances = vector([[0.01], [0.2]])
    truth = scipy.stats.lognorm(s=logs.std() * variances.sqrt(), scale=(logs.mean() + logs.std() * means).exp())
    mean, variance = Log(Y).moments(torch.zeros(1, 0), means, variances)
    np.testing.assert_allclose(mean, truth.mean(), rtol=1e-8)
    np.testing.assert_allclose(variance, truth.var(), rtol=1e-5)


@every_family
@pytest.mark.parametrize("extra", ["nothing", "noise features", "trend"])
def test_gradient_of_the_loss(kind, values, extra):
    rows = Rows(X, Y, torch.ones_like(Y[:, 0]), None)
    likelihood = ChaosOptions().likelihood(INPUTS, rows).with_warp(kind(Y))
    if extra == "noise features":
        likelihood = likelihood.with_noise_features(NoiseFeatures(X.mean(dim=0), X.std(dim=0)))
    if extra == "trend":
        likelihood = likelihood.with_trend(tp.PCEMean(INPUTS, 2))
    rng = np.random.default_rng(0)
    free = likelihood.start(likelihood.gram.starts()[0], -4.0)
    free = free + 0.1 * torch.from_numpy(rng.standard_normal(len(free)))
    free[len(free) - len(values) :] = vector(values)
    gradient = likelihood.loss(free)[1]
    last_axes = torch.eye(len(free), dtype=torch.float64)[likelihood.gram.size :]
    for direction in [*last_axes, torch.from_numpy(rng.standard_normal(len(free)))]:
        difference = likelihood.loss(free + 1e-4 * direction)[0] - likelihood.loss(free - 1e-4 * direction)[0]
        assert float(gradient @ direction) == pytest.approx(difference / 2e-4, rel=1e-4, abs=1e-4)
