"""The fits run through GPyTorch kernels: ours, a subclass of ours, or any other."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import torchpce as tp
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.module_gram import ModuleGram
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.spectrum import Spectrum

INPUTS = tp.Inputs({"a": tp.Uniform(0, 2e5), "b": tp.Normal(0, 1e-3)})
X = INPUTS.sample(24, random_state=0)
FRESH = INPUTS.sample(200, random_state=1)


def simulator(x):
    a = x[:, 0] / 1e5 - 1
    b = x[:, 1] * 1e3
    return a + a * b + b**2 / 2


# The variances of the three terms are 1/3, 1/3 and 1/2.
TOTALS = [4 / 7, 5 / 7]


class LinearInEachInput(tp.PCEKernel):
    def spectrum(self):
        return Spectrum(super().spectrum().product[..., :1])


class BlindToB(tp.PCEKernel):
    def forward(self, x1, x2, **options):
        keep = x1.new_tensor([1, 0])
        return super().forward(x1 * keep, x2 * keep, **options)


@pytest.mark.parametrize(
    "gram",
    [
        SeriesGram(tp.AdaptivePCEKernel.pooled(INPUTS), X),
        SeriesGram(tp.PCEKernel.pooled(INPUTS, isotropic=True), X),
        GermGram(tp.KrigingKernel.pooled(INPUTS), X),
    ],
    ids=["adaptive", "geometric", "kriging"],
)
def test_a_fast_path_is_its_kernels_matrix_prior_and_gradients(gram):
    free = gram.starts()[0] + torch.tensor(np.random.default_rng(0).normal(0, 0.3, gram.size))
    kernel = gram.kernel_at(free)
    outer = X.new_tensor(np.random.default_rng(1).normal(size=(24, 24)))
    outer = outer + outer.T
    matrix = kernel(X).to_dense()
    ((_, owner, prior, closure, _),) = kernel.named_priors()
    penalty = -prior.log_prob(closure(owner))
    (penalty + (matrix * outer).sum()).backward()

    value = gram.at(free)
    torch.testing.assert_close(value.matrix, matrix.detach())
    assert gram.penalty(free)[0] == pytest.approx(penalty.item())
    for raw in kernel.parameters(recurse=False):
        raw.data = raw.grad
    torch.testing.assert_close(value.pull_back(outer, 0.0) + gram.penalty(free)[1], kernel.free_vector())


@pytest.mark.parametrize("settings", [Settings(), Settings(noise=0.01), Settings("loo")], ids=str)
def test_the_gradient_through_any_kernel_matches_finite_differences(settings):
    prior = gpytorch.priors.GammaPrior(2.0, 1e-4)
    kernel = ScaleKernel(RBFKernel(active_dims=[0], lengthscale_prior=prior)) + tp.PCEKernel(INPUTS)
    likelihood = MarginalLikelihood(
        ModuleGram(kernel, INPUTS, X), simulator(X)[:, None], torch.ones(24).double(), settings
    )
    free = likelihood.start(likelihood.gram.starts()[0], -4.0)
    steps = 1e-5 * torch.eye(len(free)).double()
    losses = [[likelihood.loss(free + sign * step, settings.objective)[0] for sign in (1, -1)] for step in steps]
    slopes = [(up - down) / 2e-5 for up, down in losses]
    np.testing.assert_allclose(likelihood.loss(free, settings.objective)[1], slopes, rtol=1e-4, atol=1e-5)


def test_a_subclass_with_another_spectrum_changes_the_fit_and_keeps_its_coefficients():
    model = tp.PCEGPR(INPUTS, covar_module=LinearInEachInput(INPUTS), integrate=False)
    model.fit(X, simulator(X) + X[:, 0] / 2e4)
    along_b = torch.tensor([[1e5, -1e-3], [1e5, 0], [1e5, 1e-3]], dtype=torch.float64)
    assert float(model.predict(along_b).diff().diff()) == pytest.approx(0, abs=1e-9)
    assert model.expansion_.basis.indices.max() == 1


@pytest.mark.parametrize("kind", [tp.PCEGPR, tp.PCKriging])
def test_a_subclass_with_another_forward_changes_the_fit_and_its_statistics(kind):
    options = {"indices": [[0, 0]], "nugget": "auto"} if kind is tp.PCKriging else {}
    y = X[:, 0] / 1e5 + 200 * X[:, 1]
    model = kind(INPUTS, covar_module=BlindToB(INPUTS), integrate=False, **options).fit(X, y)
    torch.testing.assert_close(model.predict(FRESH), model.predict(FRESH * FRESH.new_tensor([1, -1])))
    assert model.sobol().total.value[1] < 1e-3


def test_a_stock_kernel_fits_in_physical_units_and_is_left_as_it_was(tmp_path):
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    model = tp.PCEGPR(INPUTS, covar_module=kernel).fit(X, simulator(X))
    assert model.validation_error(FRESH, simulator(FRESH)) < 0.01
    total = model.sobol().total
    np.testing.assert_allclose(total.value, TOTALS, atol=0.03)
    assert (total.low.numpy() < TOTALS).all()
    assert (total.high.numpy() > TOTALS).all()
    torch.testing.assert_close(kernel.state_dict(), before)
    assert isinstance(model.gp_.covar_module.base_kernel, MaternKernel)
    torch.testing.assert_close(pickle.loads(pickle.dumps(model)).predict(FRESH), model.predict(FRESH))
    with pytest.raises(TypeError, match="pickle"):
        model.save(tmp_path / "model.pt")


def test_a_kernels_own_prior_and_frozen_values_hold():
    kernel = tp.PCEKernel(INPUTS, amplitude=True, rho_prior=gpytorch.priors.NormalPrior(0.6, 1e-3))
    kernel.raw_amplitude.requires_grad_(False)
    fitted = tp.PCEGPR(INPUTS, covar_module=kernel, integrate=False).fit(X, simulator(X)).gp_.covar_module.base_kernel
    np.testing.assert_allclose(fitted.rho.detach(), 0.6, atol=0.005)
    np.testing.assert_allclose(fitted.amplitude, kernel.amplitude, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("model", [tp.PCEGPR(INPUTS), tp.PCKriging(INPUTS, degree=1, q_norm=1)], ids=["gpr", "pck"])
def test_the_gpytorch_model_agrees_with_predict_in_any_units(model, unit):
    model.fit(X, unit * simulator(X).sin())
    with torch.no_grad():
        output = model.gp_(FRESH)
        run = model.gp_.likelihood(output)
    for normal, noise in ((output, False), (run, True)):
        mean, std = model.predict(FRESH, return_std=True, include_noise=noise)
        torch.testing.assert_close(normal.mean / unit, mean / unit, atol=1e-6, rtol=0)
        torch.testing.assert_close(normal.stddev, std, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [("rbf", "must be a GPyTorch kernel"), (RBFKernel(ard_num_dims=5), "fails on runs of 2 inputs")],
)
def test_a_wrong_kernel_is_refused(kernel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.PCEGPR(INPUTS, covar_module=kernel).fit(X, simulator(X))
