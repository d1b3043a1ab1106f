"""``from_gpytorch`` on models that hold inducing points and no runs. The oracle is the model's own posterior."""

import gpytorch
import pytest
import torch

import torchpce as tp
from tests.models.variational import trained_variational

INPUTS = tp.Inputs([tp.Uniform(-1, 1)] * 2)
X = INPUTS.sample(40, random_state=0)
Y = torch.stack([(2 * X[:, 0]).sin() + X[:, 1] / 2, X.prod(dim=1)], dim=1)
NEW = INPUTS.sample(256, "sobol", random_state=1)


class InducingPoints(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(X.float(), Y[:, 0].float(), gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.InducingPointKernel(gpytorch.kernels.RBFKernel(), X[:8].float(), self.likelihood)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


@pytest.mark.parametrize("y", [Y[:, 0], Y], ids=["one output", "tasks"])
def test_predictions_are_the_models_own(y):
    gp = trained_variational(X, y)
    model = tp.from_gpytorch(gp, INPUTS)
    assert gp.training
    with torch.no_grad():
        own = gp.eval()(NEW)
        torch.testing.assert_close(model.predict(NEW, True, include_noise=False), (own.mean, own.stddev))
        torch.testing.assert_close(model.predict(NEW, True)[1], gp.likelihood(own).stddev)


def test_intervals_are_those_of_the_models_own_draws():
    gp = trained_variational(X, Y[:, 0])
    model = tp.from_gpytorch(gp, INPUTS)
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.manual_seed(0)
        own = gp.eval()(NEW)
        draws = torch.distributions.MultivariateNormal(own.mean, own.covariance_matrix).sample((4000,))
    for estimate, by_draw in (
        (model.moments().mean, draws.mean(dim=1)),
        (model.exceedance(0.8), (draws > 0.8).double().mean(dim=1)),
    ):
        low, high = by_draw.quantile(by_draw.new_tensor([0.025, 0.975])).tolist()
        assert [estimate.low, estimate.high] == pytest.approx([low, high], abs=0.15 * (high - low))
    assert "no runs" in model.summary()


@pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # It is not trained.
def test_a_model_with_inducing_points_is_left_as_it_was():
    gp = InducingPoints()
    predicted = tp.from_gpytorch(gp, INPUTS).predict(NEW)
    assert {parameter.dtype for parameter in gp.parameters()} == {torch.float32}
    assert all(parameter.requires_grad for parameter in gp.parameters())
    with torch.no_grad():
        torch.testing.assert_close(predicted.float(), gp.eval()(NEW.float()).mean, atol=1e-3, rtol=0)


def test_what_is_refused():
    gp = trained_variational(X, Y[:, 0], steps=1)
    with pytest.raises(ValueError, match="fails on points of 3 inputs"):
        tp.from_gpytorch(gp, [tp.Normal()] * 3)
    with pytest.raises(TypeError, match="can't be one of a list"):
        tp.from_gpytorch([gp, gp], INPUTS)
    gp.likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    with pytest.raises(TypeError, match="must be a regression"):
        tp.from_gpytorch(gp, INPUTS)
