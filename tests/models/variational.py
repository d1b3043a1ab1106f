"""A small variational Gaussian process, as a user of GPyTorch writes it."""

import gpytorch
import torch


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, tasks=None):
        batch = torch.Size([tasks] if tasks else [])
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing), batch, mean_init_std=0)
        strategy = gpytorch.variational.VariationalStrategy(
            self, inducing, distribution, learn_inducing_locations=False
        )
        if tasks:
            strategy = gpytorch.variational.IndependentMultitaskVariationalStrategy(strategy, tasks)
        super().__init__(strategy)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(batch_shape=batch), batch_shape=batch
        )
        likelihoods = gpytorch.likelihoods
        self.likelihood = likelihoods.MultitaskGaussianLikelihood(tasks) if tasks else likelihoods.GaussianLikelihood()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def trained_variational(X, y, steps=40):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        gp = Variational(X[:10].clone(), y.shape[1] if y.ndim == 2 else None).to(X.dtype)
        bound = gpytorch.mlls.VariationalELBO(gp.likelihood, gp, len(X))
        optimiser = torch.optim.Adam(gp.parameters(), lr=0.1)
        for _ in range(steps):
            optimiser.zero_grad()
            (-bound(gp(X), y)).backward()
            optimiser.step()
    return gp
