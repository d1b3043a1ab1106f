"""A network as the mean, or as the feature map, of a Gaussian process with a polynomial chaos kernel."""

import argparse

import gpytorch
import torch
from torch import nn

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()


class Process(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel, mean=None, features=None):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel, self.mean, self.features = gpytorch.kernels.ScaleKernel(kernel), mean, features or nn.Identity()

    def forward(self, x):
        mean = self.mean(x)[:, 0] if self.mean else x.new_zeros(len(x))
        return gpytorch.distributions.MultivariateNormal(mean, self.kernel(self.features(x)))


def simulator(X):
    """A wave along one direction of six inputs."""
    return (X @ X.new_tensor([1.5, -1.2, 0.9, 0.8, -0.6, 0.5])).sin()


torch.manual_seed(0)
inputs = tp.Inputs([tp.Uniform(-1, 1)] * 6)
X, fresh = inputs.sample(80, random_state=0), inputs.sample(500, random_state=1)
y = simulator(X)

# The mean is a network that was trained on many runs of a cheap, biased model. The process corrects it.
cheap, mean = inputs.sample(1000, random_state=2), nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 1)).double()
optimiser = torch.optim.Adam(mean.parameters(), lr=0.03)
for _ in range(3 * options.steps):
    optimiser.zero_grad()
    nn.functional.mse_loss(mean(cheap)[:, 0], simulator(cheap) + 0.4 * cheap[:, 0] * cheap[:, 1] + 0.3).backward()
    optimiser.step()

models = {
    "Kernel alone": Process(X, y, tp.PCEKernel(inputs)),
    "Network as the mean": Process(X, y, tp.PCEKernel(inputs), mean=mean.requires_grad_(False)),
    # Tanh keeps the features in [-1, 1], where Legendre's series converges.
    "Network as the features": Process(X, y, tp.LegendreKernel(2), features=nn.Sequential(nn.Linear(6, 2), nn.Tanh())),
}
errors = {}
for name, model in models.items():
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.double().likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(options.steps):
        optimiser.zero_grad()
        (-evidence(model(X), y)).backward()
        optimiser.step()
    with torch.no_grad():
        errors[name] = float((model.eval()(fresh).mean - simulator(fresh)).square().mean() / y.var())
    print(f"{name}: error {errors[name]:.1e}")

# Any of them has all the statistics, with intervals. These come from joint draws, since a network is no polynomial.
best = min(errors, key=errors.get)
sobol = tp.from_gpytorch(models[best], inputs).sobol()
print(f"\n{best}: Sobol' indices\n{sobol}")
